r"""The β-step: what EM asks of a solver, and what it gets back.

.. math:: P(\beta) = \sum_i \ell_i(\beta_0 + x_i^\top \beta) + \frac12 \sum_j d_j \beta_j^2

Every array has a row for each of m problems, which share X and differ in their penalties.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from emvs_lib import links
from emvs_lib._inputs import Array

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class LabelLoss:
    """Minus the log likelihood of labels, given as signs, under a link."""

    sign: Array
    link: str

    def total(self, eta: Array) -> Array:
        """Return the loss, summed over the samples."""
        return links.loss(self.sign * eta, self.link).sum(axis=-1)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """Return each sample's slope and curvature in η."""
        slope, w = links.loss_derivatives(self.sign * eta, self.link)
        return self.sign * slope, np.maximum(w, 1e-30)  # 1/w stays finite; the minimum is unmoved


@dataclass(frozen=True)
class SquaredLoss:
    """Half the squared distance from responses `z`."""

    z: Array

    def total(self, eta: Array) -> Array:
        """Return the loss, summed over the samples."""
        return np.square(self.z - eta).sum(axis=-1) / 2

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """Return each sample's slope and curvature in η."""
        return eta - self.z, np.ones_like(eta)


Loss = LabelLoss | SquaredLoss


class Fit(NamedTuple):
    """The result of a β-step."""

    beta: Array  # (m, p)
    intercept: Array  # (m, 1)
    eta: Array  # (m, n): the linear predictors
    gap: Array  # (m,): the duality gap that SDCA left, or NaN
    solved: Mask  # (m,): whether the solver met its tolerance

    @classmethod
    def at(cls, X: Array, beta: Array, intercept: float = 0.0, m: int = 1) -> "Fit":
        """Return m copies of a starting point."""
        return cls(
            beta=np.tile(beta, (m, 1)),
            intercept=np.full((m, 1), intercept),
            eta=np.tile(intercept + X @ beta, (m, 1)),
            gap=np.full(m, np.nan),
            solved=np.ones(m, dtype=bool),
        )


class Solver(Protocol):
    """A solver holds X, and remembers nothing from one β-step to the next."""

    def minimize(self, loss: Loss, d: Array, guess: Fit) -> Fit:
        """Return the minimum of P for penalties `d`. A good `guess` only saves time."""


def warn_unconverged(message: str, stacklevel: int) -> None:
    """Issue scikit-learn's ConvergenceWarning."""
    from sklearn.exceptions import ConvergenceWarning  # slow to import

    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
