"""The β-step by SDCA: prepare a problem, run the steps of `ascent`, and measure the gap."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from emvs_lib import links
from emvs_lib._inputs import Array
from emvs_lib._solvers.ascent import ascend, ascend_classes
from emvs_lib._solvers.classes import end_to_end
from emvs_lib._solvers.newton import Point, newton
from emvs_lib._solvers.problem import ClassLoss, Fit, LabelLoss, Loss, SquaredLoss
from emvs_lib._solvers.tuned.dense import kernel


def conjugate(alpha: Array) -> Array:
    """Return the logistic loss's conjugate at -α."""
    return -special.entr(alpha) - special.entr(1 - alpha)


class Run(NamedTuple):
    """Where a run of steps ended."""

    c: Array
    beta: Array
    intercept: float
    eta: Array
    primal: float
    gap: float


class DualProblem:
    """One β-step, prepared so that a step costs min(n, p).

    An intercept is a column of ones whose ridge penalty is centred on the `offset` of a run. Moving
    the offset to the last intercept, run after run, removes that penalty in the limit.
    """

    def __init__(self, X: Array, d: Array, *, intercept: bool = False) -> None:
        n, p = X.shape
        self.X, self.d, self.on_kernel = X, d, p > n
        self.rows = kernel(X, 1 / d) if self.on_kernel else np.ascontiguousarray(X / np.sqrt(d))
        self.intercept_variance = 0.0
        if intercept:  # wide enough to move quickly, without swamping each K_ii
            trace = np.trace(self.rows) if self.on_kernel else np.vdot(self.rows, self.rows)
            self.intercept_variance = v = 1 + float(trace) / (4 * n)
            self.rows = self.rows + v if self.on_kernel else np.c_[self.rows, np.full(n, v**0.5)]

    def run(
        self,
        target: Array,
        w: Array | None,
        c: Array,
        order: NDArray[np.int64],
        *,
        offset: float = 0.0,
        average: bool = True,
    ) -> Run:
        """Ascend from `c`: logistic loss for signs `target`, or squared loss weighted by `w`."""
        last, tail = ascend(self.rows, self.on_kernel, np.array(target), w, offset, c, order)
        c = tail if average else last
        if w is None:
            c = target * (target * c).clip(0, 1)  # rounding alone can take α out of [0, 1]
        beta = c @ self.X / self.d
        intercept = offset + self.intercept_variance * c.sum()
        eta = intercept + self.X @ beta
        if w is None:
            losses = links.loss(target * eta)
            gaps = losses + conjugate(target * c) + c * eta
        else:
            losses = w * (target - eta) ** 2 / 2
            gaps = (w * (target - eta) - c) ** 2 / (2 * w)
        primal = losses.sum() + self.d @ beta**2 / 2
        return Run(c, beta, intercept, eta, float(primal), max(float(gaps.sum()), 0.0))


@dataclass(frozen=True)
class PublishedSDCA:
    """The paper's β-step: one run of `n_steps` from α = 0, however large a gap it leaves."""

    X: Array
    n_steps: int
    rng: np.random.Generator

    def minimize(self, loss: Loss, d: Array, guess: Fit) -> Fit:
        """Return the tail average of a run, for each row of `d`."""
        n, runs = len(self.X), []
        for k, penalties in enumerate(d):
            assert isinstance(loss, LabelLoss | SquaredLoss)
            target, w = (
                (loss.sign, None) if isinstance(loss, LabelLoss) else (loss.z[k], np.ones(n))
            )
            order = self.rng.integers(n, size=self.n_steps)
            runs.append(DualProblem(self.X, penalties).run(target, w, np.zeros(n), order))
        return Fit(
            beta=np.array([run.beta for run in runs]),
            intercept=np.zeros((len(d), 1)),
            eta=np.array([run.eta for run in runs]),
            gap=np.array([run.gap for run in runs]),
            solved=np.ones(len(d), dtype=bool),
        )


@dataclass(frozen=True)
class RepeatedSDCA:
    """A β-step with an intercept, by runs of `n_steps` that repeat until η settles."""

    X: Array
    n_steps: int
    rng: np.random.Generator
    tol: float

    def minimize(self, loss: Loss, d: Array, guess: Fit) -> Fit:
        """Return the minimum of P. The batch must hold one problem."""
        if isinstance(loss, ClassLoss):
            runs = _ClassRuns(self, loss, d[0], guess)
            end, solved = newton(loss, runs, guess.beta.size, guess.eta.reshape(1, -1), self.tol)
            fit = Fit.of_classes(self.X, end.x.reshape(len(loss.Y), -1), end.intercept[0])
            return fit._replace(gap=np.array([runs.gap]), solved=solved)
        steps = _Runs(self, loss, d[0], guess)
        end, solved = newton(loss, steps, d.shape[1], guess.eta, self.tol)
        return Fit(end.x, end.intercept, end.eta, gap=np.array([steps.gap]), solved=solved)


class _Runs:
    """Runs in the place of Newton's steps: on the logistic loss itself, or on its quadratics."""

    def __init__(self, solver: RepeatedSDCA, loss: Loss, d: Array, guess: Fit) -> None:
        self.solver, self.problem = solver, DualProblem(solver.X, d, intercept=True)
        self.sign = loss.sign if isinstance(loss, LabelLoss) and loss.link == "logit" else None
        # Where the last run ended. At a minimum, c is minus the slope of the loss.
        slope, _ = loss.derivatives(guess.eta[0])
        self.c, self.offset, self.gap = -slope, guess.intercept.item(), np.nan

    def propose(self, now: Point, g: Array, w: Array) -> Point:
        """Return the end of one more run."""
        order = self.solver.rng.integers(len(self.c), size=self.solver.n_steps)
        working_response = now.eta[0] - g[0] / w[0]
        target, weights = (working_response, w[0]) if self.sign is None else (self.sign, None)
        run = self.problem.run(target, weights, self.c, order, offset=self.offset)
        self.c, self.offset, self.gap = run.c, run.intercept, run.gap
        return Point(run.beta[None], np.array([[run.intercept]]), run.eta[None])

    def penalty(self, point: Point) -> Array:
        """Return β'Dβ/2."""
        return point.x**2 @ self.problem.d / 2


class _ClassRuns:
    """The same runs for several classes, each of whose rows of B has the penalties 2d."""

    def __init__(self, solver: RepeatedSDCA, loss: ClassLoss, d: Array, guess: Fit) -> None:
        self.solver, self.problem = solver, DualProblem(solver.X, 2 * d, intercept=True)
        slope, _ = loss.derivatives(guess.eta[0])
        self.Y, self.c, self.offset, self.gap = loss.Y, -slope, guess.intercept.flatten(), np.nan

    def propose(self, now: Point, g: Array, w: Array) -> Point:
        """Return the end of one more run."""
        problem, X = self.problem, self.problem.X
        order = self.solver.rng.integers(len(X), size=self.solver.n_steps)
        self.c = ascend_classes(problem.rows, problem.on_kernel, self.Y, self.offset, self.c, order)
        self.offset = self.offset + problem.intercept_variance * self.c.sum(axis=1)
        B = self.c @ X / problem.d
        eta = self.offset[:, None] + B @ X.T
        alpha = (self.Y - self.c).clip(0, 1)  # rounding alone can take α out of [0, 1]
        gaps = -special.entr(alpha) - alpha * special.log_softmax(eta, axis=0)
        self.gap = max(float(gaps.sum()), 0.0)
        return end_to_end(B, self.offset, eta)

    def penalty(self, point: Point) -> Array:
        """Return Σ d‖B‖²."""
        return point.x**2 @ np.tile(self.problem.d, len(self.Y)) / 2
