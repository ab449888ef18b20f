r"""Jump between models, holding the coefficients of the variables that stay.

An entering variable needs a coefficient. Where the loss has slopes :math:`g` and curvatures
:math:`W`, and a leaving variable takes :math:`\beta_k x_k` out of :math:`\eta`, Newton's step
suggests

.. math:: \beta_j \sim N\{x_j^\top (W x_k \beta_k - g)/h,\ 1/h\}, \qquad
    h = x_j^\top W x_j + 1/(\nu_1 - \nu_0).

The jump is accepted on the exact likelihood, so a poor suggestion costs time but never accuracy.
"""

import math

import numpy as np
from numpy.random import Generator

from emvs_lib._inputs import Array
from emvs_lib._mcmc import compiled_part
from emvs_lib._mcmc.jump.likelihood import evaluate
from emvs_lib._mcmc.jump.state import State, Target, Tuning
from emvs_lib._mcmc.proposals import NOBODY, accept, propose


@compiled_part
def _suggest(
    x: Array, other: Array, other_beta: Array, g: Array, w: Array, slab: float, mean: Array
) -> float:
    """Write to `mean` the coefficient suggested for `x` in place of `other`, and return h."""
    h, overlap = 1 / slab, 0.0
    for i in range(len(x)):
        h += w[i] * x[i] * x[i]
        overlap += w[i] * x[i] * other[i]
    for d in range(len(mean)):
        slope = 0.0
        for i in range(len(x)):
            slope += g[d, i] * x[i]
        mean[d] = (overlap * other_beta[d] - slope) / h
    return h


@compiled_part
def _log_prior_over_proposal(beta: Array, mean: Array, h: float, slab: float) -> float:
    """Return log N(beta; 0, slab) - log N(beta; mean, 1/h)."""
    total = -len(beta) * math.log(slab * h)
    for d in range(len(beta)):
        total += h * (beta[d] - mean[d]) ** 2 - beta[d] ** 2 / slab
    return total / 2


@compiled_part
def jump(target: Target, tuning: Tuning, state: State, level: int, k: int, rng: Generator) -> int:
    """Try ``tuning.n_jumps`` jumps from a model of size `k`, and return its new size."""
    members, beta, _, eta = state
    variables, slab, (D, n) = target.variables, target.slab[level], eta.shape
    g, w = np.empty((D, n)), np.empty(n)
    new_eta, new_g, new_w = np.empty((D, n)), np.empty((D, n)), np.empty(n)
    beta_in, beta_out, mean = np.empty(D), np.empty(D), np.empty(D)
    loss = evaluate(target.labels, target.contrasts, eta, g, w)
    for _ in range(tuning.n_jumps):
        j, slot, log_ratio = propose(tuning.urn, members, k, rng)
        adds, drops = j != NOBODY, slot != NOBODY
        if not (adds or drops):
            continue
        new_k = k + adds - drops
        log_ratio += target.log_prior[new_k] - target.log_prior[k]

        # Where nobody enters or nobody leaves, any column will do, with a coefficient of zero.
        x_in, x_out = variables[j], variables[members[slot]]
        for d in range(D):
            beta_in[d], beta_out[d] = 0.0, beta[slot, d] * drops
        if adds:
            h = _suggest(x_in, x_out, beta_out, g, w, slab, mean)
            for d in range(D):
                beta_in[d] = mean[d] + rng.standard_normal() / math.sqrt(h)
            log_ratio += _log_prior_over_proposal(beta_in, mean, h, slab) + target.log_weight[j]

        for d in range(D):
            for i in range(n):
                new_eta[d, i] = eta[d, i] + beta_in[d] * x_in[i] - beta_out[d] * x_out[i]
        new_loss = evaluate(target.labels, target.contrasts, new_eta, new_g, new_w)
        log_ratio += loss - new_loss

        if drops:  # the jump back would have had to suggest the coefficient that leaves
            h = _suggest(x_out, x_in, beta_in, new_g, new_w, slab, mean)
            log_ratio -= _log_prior_over_proposal(beta_out, mean, h, slab)
            log_ratio -= target.log_weight[members[slot]]

        if accept(log_ratio, rng):
            place = slot if drops else k
            members[place] = j if adds else members[k - 1]  # the last member fills a gap
            for d in range(D):
                beta[place, d] = beta_in[d] if adds else beta[k - 1, d]
                for i in range(n):
                    eta[d, i] = new_eta[d, i]
            g, new_g, w, new_w = new_g, g, new_w, w
            k, loss = new_k, new_loss
    return k
