"""The exact β-step: Newton's method, in the smaller of the two dimensions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from emvs_lib._inputs import Array
from emvs_lib._solvers.newton import newton
from emvs_lib._solvers.problem import Fit, LabelLoss, Loss, warn_unconverged
from emvs_lib._solvers.tall import TallSteps
from emvs_lib._solvers.tuned import choose_kernels
from emvs_lib._solvers.wide import WideSteps


@dataclass(frozen=True)
class ExactSolver:
    """Minimizes P to a relative error of `tol` in η. `once` says that no other β-step follows."""

    X: Array
    intercept: bool
    tol: float
    once: bool = False

    @cached_property
    def gram(self) -> Array:
        """The smaller of XX' and X'X, which every β-step can reuse."""
        n, p = self.X.shape
        return self.X @ self.X.T if p > n else self.X.T @ self.X

    def minimize(self, loss: Loss, d: Array, guess: Fit) -> Fit:
        """Return the minimum of P for penalties `d`."""
        return self.solve(loss, d, guess.eta)

    def solve(self, loss: Loss, d: Array, guess: Array) -> Fit:
        """Do the same from a guess at η alone."""
        n, p = self.X.shape
        if p > n:  # solve for the n numbers c, with β = X'c / d
            kernels = choose_kernels(self.X, 1 / d, None if self.once else self.gram)
            end, solved = newton(loss, WideSteps(kernels, self.intercept), n, guess, self.tol)
            beta = end.x @ self.X / d
        else:
            steps = TallSteps(self.X, self.gram, d, self.intercept)
            end, solved = newton(loss, steps, p, guess, self.tol)
            beta = end.x
        return Fit(beta, end.intercept, end.eta, gap=np.full(len(d), np.nan), solved=solved)


def solve_once(X: Array, loss: Loss, d: Array, intercept: bool) -> Fit:
    """Solve a single β-step, to nearly full precision."""
    n, p = X.shape
    guess = np.zeros(n)
    if p > n and isinstance(loss, LabelLoss) and loss.link == "logit":
        # A sample fitted alone has a margin near log(1 + K_ii), and K_ii ≈ Σ 1/d if X is standard.
        guess = loss.sign * np.log1p(np.sum(1 / d))
    fit = ExactSolver(X, intercept, tol=1e-11, once=True).solve(loss, d[None], guess[None])
    if not fit.solved.all():
        warn_unconverged("Newton's method did not converge. Standardize X, or raise d.", 4)
    return fit
