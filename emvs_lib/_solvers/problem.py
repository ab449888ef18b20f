r"""The β-step: what EM asks of a solver, and what it gets back.

.. math:: P(\beta) = \sum_i \ell_i(\beta_0 + x_i^\top \beta) + \frac12 \sum_j d_j \beta_j^2

Every array has a row for each of m problems, which share X and differ in their penalties.
With more than two classes, β, the intercept and η also have an axis for the class; see `classes`.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from emvs_lib import links
from emvs_lib._inputs import Array

Mask = NDArray[np.bool_]
_LEAST_CURVATURE = 1e-30  # 1/w stays finite, and the minimum is unmoved


class Loss(Protocol):
    """The first term of P."""

    def total(self, eta: Array) -> Array:
        """Return the loss, summed over the samples."""

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """Return each sample's slope and curvature in η."""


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
        return self.sign * slope, np.maximum(w, _LEAST_CURVATURE)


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


@dataclass(frozen=True)
class ClassLoss:
    """Minus the log likelihood of several classes. Y[k, i] is 1 if sample i is in class k."""

    Y: Array

    @classmethod
    def of(cls, y: Array) -> "ClassLoss":
        """Return the loss of labels coded 0, 1, ..., K - 1."""
        return cls((np.arange(y.max() + 1)[:, None] == y).astype(float))

    def total(self, eta: Array) -> Array:
        """Return the loss, summed over the samples."""
        log_w = special.log_softmax(eta.reshape(-1, *self.Y.shape), axis=1)
        return -(self.Y * log_w).sum(axis=(1, 2))

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """Return the slopes w - Y, and the probabilities w, whose curvature is diag(w) - ww'."""
        w = special.softmax(eta.reshape(-1, *self.Y.shape), axis=1)
        wrong = (1 - self.Y) * w
        slope = wrong - self.Y * wrong.sum(axis=1, keepdims=True)  # w - 1 would lose its digits
        return slope.reshape(eta.shape), np.maximum(w, _LEAST_CURVATURE).reshape(eta.shape)


@dataclass(frozen=True)
class CountLoss:
    """The logistic loss of counts, which need not be whole, at the log odds η + `offset`."""

    successes: Array
    failures: Array
    offset: Array

    def total(self, eta: Array) -> Array:
        """Return the loss, summed over the rows."""
        eta = eta + self.offset
        return (self.successes * links.loss(eta) + self.failures * links.loss(-eta)).sum(axis=-1)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """Return each row's slope and curvature in η."""
        yes, no = special.expit(eta + self.offset), special.expit(-eta - self.offset)
        w = (self.successes + self.failures) * yes * no
        return self.failures * yes - self.successes * no, np.maximum(w, _LEAST_CURVATURE)


class Fit(NamedTuple):
    """The result of a β-step."""

    beta: Array  # (m, p)
    intercept: Array  # (m, 1)
    eta: Array  # (m, n): the linear predictors
    gap: Array  # (m,): the duality gap that SDCA left, or NaN
    solved: Mask  # (m,): whether the solver met its tolerance

    @classmethod
    def at(cls, X: Array, beta: Array, intercept: float | Array = 0.0, m: int = 1) -> "Fit":
        """Return m copies of a starting point."""
        if beta.ndim == 2:
            return cls.of_classes(X, beta, intercept)
        return cls(
            beta=np.tile(beta, (m, 1)),
            intercept=np.full((m, 1), intercept),
            eta=np.tile(intercept + X @ beta, (m, 1)),
            gap=np.full(m, np.nan),
            solved=np.ones(m, dtype=bool),
        )

    @classmethod
    def of_classes(cls, X: Array, B: Array, intercept: float | Array = 0.0) -> "Fit":
        """Return a batch of one, from coefficients with a row for each class."""
        B0 = np.full(len(B), intercept)[None, :, None]
        return cls(B[None], B0, B0 + B @ X.T, np.full(1, np.nan), np.ones(1, dtype=bool))


class Solver(Protocol):
    """A solver holds X, and remembers nothing from one β-step to the next."""

    def minimize(self, loss: Loss, d: Array, guess: Fit) -> Fit:
        """Return the minimum of P for penalties `d`. A good `guess` only saves time."""


def warn_unconverged(message: str, stacklevel: int) -> None:
    """Issue scikit-learn's ConvergenceWarning."""
    from sklearn.exceptions import ConvergenceWarning  # slow to import

    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
