r"""Propose a neighbouring model: add a variable, drop one, or swap one for another.

The entering variable :math:`j` is drawn from an urn in which it has the share :math:`q_j`, and the
leaving one uniformly from the model's :math:`k` members. The Metropolis–Hastings ratio of an
addition therefore holds the factor :math:`1/\{(k + 1) q_j\}`, and a removal's holds its inverse.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from emvs_lib._inputs import Array
from emvs_lib._mcmc import compiled_part

Index = NDArray[np.int64]

NOBODY = -1
_ADD = _DROP = 0.4  # the probabilities of the two moves must be equal; the rest are swaps


class Urn(NamedTuple):
    """Tickets that name variables."""

    tickets: Index
    log_share: Array  # (p,): log q

    @classmethod
    def filled(cls, counts: Index) -> "Urn":
        """Return an urn with ``counts[j]`` tickets for variable j."""
        tickets = np.repeat(np.arange(len(counts), dtype=np.int64), counts)
        return cls(tickets, np.log(counts / len(tickets)))


@compiled_part
def draw_candidate(urn: Urn, members: Index, k: int, rng: Generator) -> tuple[int, int]:
    """Return a variable from the urn, and its slot in ``members[:k]`` or NOBODY."""
    j = urn.tickets[int(rng.random() * len(urn.tickets))]
    for slot in range(k):
        if members[slot] == j:
            return j, slot
    return j, NOBODY


@compiled_part
def propose(urn: Urn, members: Index, k: int, rng: Generator) -> tuple[int, int, float]:
    """Return the entering variable, the leaving one's slot, and the log of Hastings's factor.

    Either may be NOBODY. Both are if the move that was drawn cannot be made.
    """
    candidate, its_slot = draw_candidate(urn, members, k, rng)
    kind = rng.random()
    adds, drops = kind < 1 - _DROP, kind >= _ADD
    if (adds and its_slot != NOBODY) or (drops and k == 0):
        return NOBODY, NOBODY, 0.0
    slot = int(rng.random() * k)
    log_factor = 0.0
    if drops:
        log_factor += urn.log_share[members[slot]] + math.log(k)
    if adds:
        log_factor -= urn.log_share[candidate] + math.log(k + 1 - drops)
    return (candidate if adds else NOBODY), (slot if drops else NOBODY), log_factor


@compiled_part
def accept(log_ratio: float, rng: Generator) -> bool:
    """Return True with probability min(1, ratio). Minus an exponential is the log of a uniform."""
    return log_ratio > -rng.standard_exponential()


@compiled_part
def dot(u: Array, v: Array, size: int) -> float:
    """Return the inner product of the first `size` entries. On short vectors a loop beats BLAS."""
    total = 0.0
    for i in range(size):
        total += u[i] * v[i]
    return total
