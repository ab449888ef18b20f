r"""Run a chain's replicas, one at each slab variance of a ladder, and let neighbours exchange.

The likelihood does not depend on :math:`\nu_1`, so an exchange is judged on the slab's density.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from emvs_lib._inputs import Array
from emvs_lib._mcmc import compiled, compiled_part
from emvs_lib._mcmc.gibbs.moves import Sampler
from emvs_lib._mcmc.gibbs.regression import Regression, rebuild
from emvs_lib._mcmc.gibbs.sweep import sweep
from emvs_lib._mcmc.proposals import Index, accept, dot

STAY = 5  # sweeps between exchanges


class Replicas(NamedTuple):
    """The state of one chain, with a row for each replica."""

    members: Index
    beta: Array
    size: Index
    beta0: Array
    at_rung: Index  # which replica is at each slab variance

    @classmethod
    def empty(cls, n_rungs: int, most: int) -> "Replicas":
        """Return replicas at the empty model, with room for `most` variables."""
        members, size = np.zeros((n_rungs, most), np.int64), np.zeros(n_rungs, np.int64)
        beta, beta0 = np.zeros((n_rungs, most)), np.zeros(n_rungs)
        return cls(members, beta, size, beta0, np.arange(n_rungs, dtype=np.int64))


class Block(NamedTuple):
    """Some sweeps at the first rung."""

    members: Index  # the models, end to end
    beta: Array
    size: Index
    beta0: Array
    accepted: int


@compiled_part
def _log_slab(replicas: Replicas, replica: int, nu1: float) -> float:
    """Return the log density of a replica's coefficients, but for a constant."""
    beta, k = replicas.beta[replica], replicas.size[replica]
    return -(k * math.log(nu1) + dot(beta, beta, k) / nu1) / 2


@compiled_part
def _exchange(replicas: Replicas, ladder: Array, rung: int, rng: Generator) -> None:
    upper, lower = replicas.at_rung[rung], replicas.at_rung[rung + 1]
    wide, narrow = ladder[rung], ladder[rung + 1]
    now = _log_slab(replicas, upper, wide) + _log_slab(replicas, lower, narrow)
    exchanged = _log_slab(replicas, upper, narrow) + _log_slab(replicas, lower, wide)
    if accept(exchanged - now, rng):
        replicas.at_rung[rung], replicas.at_rung[rung + 1] = lower, upper


@compiled
def advance(
    sampler: Sampler, ladder: Array, replicas: Replicas, n_sweeps: int, rng: Generator
) -> Block:
    """Advance one chain in place, and return what it visited at ``ladder[0]``."""
    most = replicas.members.shape[1]
    V, mu, g, u = np.empty((most, most)), np.zeros(most), np.empty(most), np.empty(most)
    all_members, all_beta = np.empty(n_sweeps * most, np.int64), np.empty(n_sweeps * most)
    sizes, intercepts = np.empty(n_sweeps, np.int64), np.empty(n_sweeps)
    filled = all_accepted = 0
    for first in range(0, n_sweeps, STAY):
        for rung, nu1 in enumerate(ladder):
            replica = replicas.at_rung[rung]
            fit, beta = Regression(replicas.members[replica], V, mu, g, u), replicas.beta[replica]
            k, beta0 = replicas.size[replica], replicas.beta0[replica]
            rebuild(sampler.Xt, nu1, fit, k)
            for t in range(first, min(first + STAY, n_sweeps)):
                k, beta0, accepted = sweep(sampler, nu1, fit, k, beta, beta0, rng)
                if rung == 0:
                    for slot in range(k):
                        all_members[filled + slot] = fit.members[slot]
                        all_beta[filled + slot] = beta[slot]
                    sizes[t], intercepts[t] = k, beta0
                    filled, all_accepted = filled + k, all_accepted + accepted
            replicas.size[replica], replicas.beta0[replica] = k, beta0
        for rung in range(first // STAY % 2, len(ladder) - 1, 2):  # even and odd pairs by turns
            _exchange(replicas, ladder, rung, rng)
    members, coefficients = all_members[:filled].copy(), all_beta[:filled].copy()
    return Block(members, coefficients, sizes, intercepts, all_accepted)
