"""Run several chains by turns, within a budget of sweeps and of time."""

from time import perf_counter

import numpy as np
from numpy.random import Generator

from emvs_lib._inputs import Array
from emvs_lib._mcmc.gibbs.moves import Sampler
from emvs_lib._mcmc.gibbs.tempering import STAY, Block, Replicas, advance
from emvs_lib._mcmc.proposals import Urn

_MOVES_A_TURN = 10_000  # the clock is read about this often
_SWEEP_COST = 20  # the other steps of a sweep cost about as much as this many moves
FEWEST_SWEEPS = 4  # enough for each half of a chain to have a variance


def run_chains(
    sampler: Sampler,
    ladder: Array,
    rng: Generator,
    *,
    n_chains: int,
    n_sweeps: int,
    max_time: float,
    burn_in: float,
) -> tuple[list[Block], int]:
    """Return the blocks after burn-in, one chain after another, and the sweeps that each made."""
    p, moves_a_sweep = len(sampler.Xt), len(ladder) * (sampler.n_moves + _SWEEP_COST)
    turn = 2 * STAY * max(1, _MOVES_A_TURN // (2 * STAY * moves_a_sweep))
    n_burn = min(int(burn_in * n_sweeps), n_sweeps - FEWEST_SWEEPS)
    states = [Replicas.empty(len(ladder), len(sampler.log_odds)) for _ in range(n_chains)]
    advance(sampler, ladder, states[0], 0, rng)  # compile, off the clock

    kept: list[list[Block]] = []
    visits, done, elapsed, began = np.zeros(p), 0, 0.0, perf_counter()
    while done < n_sweeps and (elapsed < max_time or not kept):
        burning = done < n_burn and elapsed < burn_in * max_time
        length = min(turn, (n_burn if burning else n_sweeps) - done)
        blocks = [advance(sampler, ladder, state, length, rng) for state in states]
        if not burning:
            kept.append(blocks)
        elif not sampler.plain:
            visits += sum(np.bincount(block.members, minlength=p) for block in blocks)
            if visits.any():  # one ticket each, and about p more for the variables visited
                extra = p * np.sqrt(visits) / np.sqrt(visits).sum()
                sampler = sampler._replace(urn=Urn.filled(1 + extra.astype(np.int64)))
        done, elapsed = done + length, perf_counter() - began
    return [blocks[chain] for chain in range(n_chains) for blocks in kept], done
