"""One chain, with what it has visited."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from emvs_lib._inputs import Array
from emvs_lib._mcmc.jump import sweep
from emvs_lib._mcmc.jump.state import State, Target, Tuning
from emvs_lib._mcmc.proposals import Index


class Snapshot(NamedTuple):
    """A whole state. Models are recorded at every sweep, and these less often."""

    sweep: int
    level: int
    members: Index  # (k,)
    beta: Array  # (k, D)
    b: Array  # (r, D)


@dataclass
class Chain:
    """A chain that can be continued."""

    now: Snapshot
    rng: Generator
    levels: list[Index] = field(default_factory=list)
    sizes: list[Index] = field(default_factory=list)
    members: list[Index] = field(default_factory=list)  # the models, end to end
    snapshots: list[Snapshot] = field(default_factory=list)

    def advance(self, target: Target, tuning: Tuning, n_snapshots: int, stride: int) -> Index:
        """Take snapshots `stride` sweeps apart. Return the count of glides refused and accepted."""
        done, level, members, beta, b = self.now
        p, k = len(target.variables), len(members)
        eta = (b.T * target.scales[level]) @ target.shared + beta.T @ target.variables[members]
        state = State(np.zeros(p, np.int64), np.zeros((p, len(eta))), b.copy(), eta)
        state.members[:k], state.beta[:k] = members, beta
        glides, room = np.zeros((len(target.slab), 2), np.int64), np.empty((stride, p), np.int64)
        for _ in range(n_snapshots):
            record = sweep.Record(
                np.empty(stride, np.int64), np.empty(stride, np.int64), room, glides
            )
            sweep.run(target, tuning, state, level, k, record, self.rng)
            done, level, k = done + stride, int(record.level[-1]), int(record.size[-1])
            widest = record.size.max()
            self.members.append(room[:, :widest][np.arange(widest) < record.size[:, None]])
            self.levels.append(record.level)
            self.sizes.append(record.size)
            members, beta = state.members[:k].copy(), state.beta[:k].copy()
            self.snapshots.append(Snapshot(done, level, members, beta, state.b.copy()))
        self.now = self.snapshots[-1]
        return glides
