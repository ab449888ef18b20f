r"""Metropolis moves on the model given the latents, with the coefficients integrated out.

A variable whose coefficient would have posterior mean :math:`m` and precision :math:`h` has the log
Bayes factor :math:`\{h m^2 - \log(\nu_1 h)\}/2`.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from emvs_lib._inputs import Array
from emvs_lib._mcmc import compiled_part
from emvs_lib._mcmc.gibbs.regression import Regression, add, drop, precision, regress
from emvs_lib._mcmc.proposals import NOBODY, Urn, accept, dot, draw_candidate, propose


class Sampler(NamedTuple):
    """The posterior, and how to move about it."""

    Xt: Array  # (p, n); with an intercept, each row sums to zero
    sign: Array  # (n,): the labels
    intercept: bool
    log_odds: Array  # the log prior ratio of a model of size k + 1 to one of size k
    plain: bool
    n_moves: int
    urn: Urn


@compiled_part
def _log_bayes_factor(mean: float, h: float, nu1: float) -> float:
    return (h * mean**2 - math.log(nu1 * h)) / 2


@compiled_part
def move_model(
    sampler: Sampler, z: Array, nu1: float, fit: Regression, k: int, rng: Generator
) -> tuple[int, int]:
    """Try some moves from a model of size k. Return its new size, and the number accepted."""
    Xt, log_odds, urn = sampler.Xt, sampler.log_odds, sampler.urn
    members, V, mu, g, u = fit
    accepted = 0
    for _ in range(sampler.n_moves):
        if sampler.plain:  # flip one variable
            j, slot = draw_candidate(urn, members, k, rng)
            j, log_ratio = (j if slot == NOBODY else NOBODY), 0.0
        else:
            j, slot, log_ratio = propose(urn, members, k, rng)
        adds, drops = j != NOBODY, slot != NOBODY
        new_k = k + adds - drops
        if not (adds or drops) or new_k > len(members):
            continue

        if drops:
            log_ratio -= _log_bayes_factor(mu[slot], 1 / V[slot, slot], nu1) + log_odds[k - 1]
        if adds:
            h = precision(Xt, j, nu1, fit, k)
            pull = dot(Xt[j], z, len(z)) - dot(g, mu, k)  # its product with the residual
            if drops:  # as if the other variable had already left
                h += u[slot] ** 2 / V[slot, slot]
                pull += u[slot] * mu[slot] / V[slot, slot]
            log_ratio += _log_bayes_factor(pull / h, h, nu1) + log_odds[new_k - 1]

        if accept(log_ratio, rng):
            if drops:
                drop(slot, fit, k)
            if adds and drops:
                regress(Xt, Xt[j], fit, k - 1)
            if adds:
                add(j, h, pull, fit, new_k - 1)
            k, accepted = new_k, accepted + 1
    return k, accepted
