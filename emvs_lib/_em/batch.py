"""Fits that run side by side: when each stops, and what it leaves behind."""

from typing import NamedTuple

import numpy as np

from emvs_lib._em.history import History, join, snapshot
from emvs_lib._em.iteration import Model, State, inclusion
from emvs_lib._inputs import Array
from emvs_lib._solvers.problem import Fit


class Stopping(NamedTuple):
    """A fit stops when nothing moves by more than `tol`, or after `max_iter` iterations."""

    tol: float
    max_iter: int


class Outcome(NamedTuple):
    """The end of one fit."""

    coef: Array
    inclusion: Array
    intercept: Array
    theta: Array
    sigma: float
    gap: float
    n_iter: int
    converged: bool
    history: History | None


def largest_change(old: State, new: State, variant: str) -> Array:
    """Return how far each fit moved. The paper watches only the coefficients."""
    changes = [new.fit.beta - old.fit.beta]
    if variant == "map":
        changes += [new.fit.intercept - old.fit.intercept, new.theta - old.theta]
    return np.max(
        [np.abs(change).reshape(len(change), -1).max(axis=1) for change in changes], axis=0
    )


class Batch:
    """`now` and `model` have a row for each fit still running, and `running` says which."""

    def __init__(self, start: State, model: Model, stopping: Stopping, history: bool) -> None:
        self.now, self.model, self.stopping = start, model, stopping
        self.running, self.n_iter = np.arange(len(model.nu0)), 0
        self._ended: dict[int, Outcome] = {}
        self._snapshots: dict[int, list[History]] = {
            k: [] for k in range(len(model.nu0)) if history
        }
        self._record(np.full(len(self.running), np.nan))

    @property
    def finished(self) -> bool:
        """Whether every fit has stopped."""
        return len(self.running) == 0

    @property
    def outcomes(self) -> list[Outcome]:
        """The fits that have stopped, in their first order."""
        return [self._ended[k] for k in sorted(self._ended)]

    def advance(self, new: State) -> None:
        """Move on to `new`, and set aside the fits that stop there."""
        change = largest_change(self.now, new, self.model.variant)
        self.now, self.n_iter = new, self.n_iter + 1
        self._record(change)
        settled = change <= self.stopping.tol
        stops = settled | (self.n_iter == self.stopping.max_iter)
        if not stops.any():
            return
        fit, p_star = new.fit, inclusion(new, self.model)
        for row in np.flatnonzero(stops):
            k = self.running[row]
            self._ended[k] = Outcome(
                coef=fit.beta[row].copy(),  # a view would keep the whole batch in memory
                inclusion=p_star[row].copy(),
                intercept=fit.intercept[row, ..., 0],
                theta=new.theta[row],
                sigma=new.sigma[row, 0],
                gap=fit.gap[row],
                n_iter=self.n_iter,
                converged=settled[row] and fit.solved[row],
                history=join(self._snapshots[k]) if self._snapshots else None,
            )
        stays = ~stops
        self.running = self.running[stays]
        self.model = self.model._replace(nu0=self.model.nu0[stays])
        self.now = State(Fit._make(part[stays] for part in fit), new.theta[stays], new.sigma[stays])

    def _record(self, change: Array) -> None:
        if self._snapshots:
            rows = snapshot(self.now, self.model, change)
            for row, k in enumerate(self.running.tolist()):
                self._snapshots[k].append(History(*(column[row] for column in rows)))
