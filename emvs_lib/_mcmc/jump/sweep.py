"""One sweep of Chapter 10's sampler, and a run of them."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from emvs_lib._mcmc import compiled
from emvs_lib._mcmc.jump.glide import glide
from emvs_lib._mcmc.jump.jumps import jump
from emvs_lib._mcmc.jump.state import State, Target, Tuning
from emvs_lib._mcmc.proposals import Index

# Leapfrog steps. Numba would compile `glide` afresh for each plain integer.
STEPS = np.int64(5)  # moves the coefficients by about a posterior standard deviation
SLIDING_STEPS = np.int64(20)  # the spike variance must change slowly enough for them to follow


class Record(NamedTuple):
    """Room for what T sweeps visit."""

    level: Index  # (T,)
    size: Index  # (T,)
    members: Index  # (T, p): each sweep's model, at the start of its row
    glides: Index  # (L, 2): how many were refused, and how many accepted, at each level


@compiled
def run(
    target: Target, tuning: Tuning, state: State, level: int, k: int, out: Record, rng: Generator
) -> None:
    """Make T sweeps from a model of size `k` at `level`."""
    for t in range(len(out.size)):
        # 1. The model, given the spike variance.
        k = jump(target, tuning, state, level, k, rng)

        # 2. The coefficients, given both.
        moved = glide(target, tuning, state, level, level, k, STEPS, rng)
        out.glides[level, int(moved)] += 1

        # 3. The spike variance, together with the coefficients.
        neighbour = level + 1 if rng.random() < 0.5 else level - 1
        if 0 <= neighbour < len(target.slab):
            if glide(target, tuning, state, level, neighbour, k, SLIDING_STEPS, rng):
                level = neighbour

        out.level[t], out.size[t] = level, k
        for slot in range(k):
            out.members[t, slot] = state.members[slot]
