r"""Move all the model's coefficients at once, by Hamiltonian Monte Carlo.

Each coefficient is written as :math:`s_l \tau_l \xi_l`, where :math:`s_l` is its prior standard
deviation and :math:`\tau_l = (1 + \bar w s_l^2 \|a_l\|^2)^{-1/2}` is about the share of it that the
data leave, so that the positions :math:`\xi` have similar spreads. With momenta :math:`v`,

.. math:: H(\xi, v) = \text{loss}(\eta)
    + \sum_l \{\tfrac12 (\tau_l \xi_l)^2 - \log \tau_l + \tfrac12 v_l^2\}.

Leapfrog steps nearly conserve H, keep volume and can be retraced, so their end is accepted with
probability :math:`\min(1, e^{-\Delta H})`. That stays true if :math:`s` and :math:`\tau` slide,
step by step, from one spike variance's values to another's, which is how the chain changes it.
The ratio then also holds that of their prior probabilities.
"""

import math

import numpy as np
from numpy.random import Generator

from emvs_lib._inputs import Array
from emvs_lib._mcmc import compiled_part
from emvs_lib._mcmc.jump.likelihood import evaluate
from emvs_lib._mcmc.jump.state import State, Target, Tuning
from emvs_lib._mcmc.proposals import accept


@compiled_part
def _design(target: Target, state: State, r: int, k: int) -> Array:
    """Return the first r shared rows, and then the k members' rows."""
    A = np.empty((r + k, state.eta.shape[1]))
    for row in range(r + k):
        source = target.shared[row] if row < r else target.variables[state.members[row - r]]
        for i in range(len(source)):
            A[row, i] = source[i]
    return A


@compiled_part
def _spreads(target: Target, tuning: Tuning, level: int, r: int, k: int) -> tuple[Array, Array]:
    """Return s and τ for each row. A standardized variable has a squared length of about n."""
    s, tau = np.empty(r + k), np.empty(r + k)
    for row in range(r + k):
        s[row] = target.scales[level, row] if row < r else math.sqrt(target.slab[level])
        length = target.lengths[row] if row < r else target.shared.shape[1]
        tau[row] = 1 / math.sqrt(1 + tuning.curvature[level] * s[row] ** 2 * length)
    return s, tau


@compiled_part
def _energy(xi: Array, v: Array, tau: Array) -> float:
    """Return H, less the loss."""
    total = 0.0
    for row in range(len(tau)):
        total -= len(xi) * math.log(tau[row])
        for d in range(len(xi)):
            total += ((tau[row] * xi[d, row]) ** 2 + v[d, row] ** 2) / 2
    return total


@compiled_part
def _drift(A: Array, s: Array, tau: Array, xi: Array, v: Array, step: float, eta: Array) -> None:
    """Move the positions along their momenta, and set η to match."""
    coefficients = np.empty(len(A))
    for d in range(len(xi)):
        for row in range(len(A)):
            xi[d, row] += step * v[d, row]
            coefficients[row] = s[row] * tau[row] * xi[d, row]
        np.dot(coefficients, A, eta[d])


@compiled_part
def _kick(A: Array, s: Array, tau: Array, xi: Array, v: Array, step: float, g: Array) -> None:
    """Move the momenta down the gradient of H, given the loss's slopes g."""
    slopes = np.empty(len(A))
    for d in range(len(xi)):
        np.dot(A, g[d], slopes)
        for row in range(len(A)):
            v[d, row] -= step * tau[row] * (s[row] * slopes[row] + tau[row] * xi[d, row])


@compiled_part
def glide(
    target: Target,
    tuning: Tuning,
    state: State,
    level: int,
    new_level: int,
    k: int,
    n_steps: np.int64,
    rng: Generator,
) -> bool:
    """Follow one trajectory from `level` to `new_level`, and say whether its end was accepted."""
    D, n = state.eta.shape
    r = max(target.n_shared[level], target.n_shared[new_level])
    A = _design(target, state, r, k)
    s, tau = _spreads(target, tuning, level, r, k)
    end_s, end_tau = _spreads(target, tuning, new_level, r, k)
    step = min(tuning.step[level], tuning.step[new_level]) * (0.5 + rng.random())

    xi, v = np.empty((D, r + k)), np.empty((D, r + k))
    for d in range(D):
        for row in range(r + k):
            if s[row] == 0:  # a row without effect follows its prior
                xi[d, row] = rng.standard_normal()
            elif row < r:
                xi[d, row] = state.b[row, d] / tau[row]
            else:
                xi[d, row] = state.beta[row - r, d] / (s[row] * tau[row])
            v[d, row] = rng.standard_normal()
    eta, g, w = np.empty((D, n)), np.empty((D, n)), np.empty(n)
    loss = evaluate(target.labels, target.contrasts, state.eta, g, w)
    start_energy = loss + _energy(xi, v, tau)

    _kick(A, s, tau, xi, v, step / 2, g)
    for steps_left in range(n_steps, 0, -1):
        share = 1 / steps_left
        for row in range(r + k):
            s[row] += share * (end_s[row] - s[row])
            tau[row] += share * (end_tau[row] - tau[row])
        _drift(A, s, tau, xi, v, step, eta)
        loss = evaluate(target.labels, target.contrasts, eta, g, w)
        _kick(A, s, tau, xi, v, step if steps_left > 1 else step / 2, g)
    end_energy = loss + _energy(xi, v, tau)
    log_prior_ratio = target.log_spike[new_level] - target.log_spike[level]
    if not accept(start_energy - end_energy + log_prior_ratio, rng):
        return False

    for d in range(D):
        for row in range(r):
            state.b[row, d] = tau[row] * xi[d, row]
        for row in range(r, r + k):
            state.beta[row - r, d] = s[row] * tau[row] * xi[d, row]
        for i in range(n):
            state.eta[d, i] = eta[d, i]
    return True
