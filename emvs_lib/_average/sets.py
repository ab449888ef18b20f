r"""Credible sets: groups of look-alike variables that hold an effect between them (Chapter 18).

A set :math:`S` has the probability :math:`P(\gamma_j = 1 \text{ for some } j \in S \mid y)`, which
is the share of the draws that hold a member. Its *purity* is the least absolute correlation between
two members. Any large enough set is probable, so only pure ones are informative.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from emvs_lib._inputs import Array

PURITY = 0.5  # as in susieR
_LEAST_SEED = 0.02  # the inclusion probability that a set's first member needs
_LEAST_GAIN = 0.002  # a member that adds less is Monte Carlo noise, and would flatter the set


class CredibleSet(NamedTuple):
    members: list[int]
    probability: float
    purity: float


def credible_sets(gamma: sparse.csr_array, variables: Array, coverage: float) -> list[CredibleSet]:
    """Return disjoint pure sets of probability at least `coverage`, from draws (N, p) of γ."""
    inclusion = gamma.sum(axis=0) / gamma.shape[0]
    order = np.argsort(-inclusion, kind="stable")
    pool = order[inclusion[order] >= _LEAST_GAIN]
    draws, pooled = gamma[:, pool].T.tocsr(), variables[pool]
    free, found = np.ones(len(pool), dtype=bool), []
    for seed in np.flatnonzero(inclusion[pool] >= min(_LEAST_SEED, coverage)).tolist():
        if free[seed]:
            members, probability, purity = _grow(seed, draws, pooled, free, coverage)
            if probability >= coverage:
                free[members] = False
                found.append(CredibleSet(pool[members].tolist(), probability, purity))
    return found


def _grow(
    seed: int, draws: sparse.csr_array, variables: Array, free: NDArray[np.bool_], coverage: float
) -> CredibleSet:
    """Add to `seed` the look-alike that covers most new draws, until the set is probable."""
    n, N = variables.shape[1], draws.shape[1]
    members, purity, missed = [seed], 1.0, np.ones(N)
    likeness = free.astype(float)  # each variable's least correlation with a member
    while True:
        newest = members[-1]
        missed[draws[[newest]].indices] = 0
        probability = float(1 - missed.mean())
        if probability >= coverage:
            break
        likeness = np.minimum(likeness, np.abs(variables @ variables[newest]) / (n - 1))
        gain = (draws @ missed / N) * (likeness >= PURITY)
        best = int(gain.argmax())
        if gain[best] < _LEAST_GAIN or probability + gain.sum() < coverage:
            break
        members.append(best)
        purity = min(purity, float(likeness[best]))
    return CredibleSet(members, probability, purity)
