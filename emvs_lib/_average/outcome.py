r"""The loss :math:`-\log P(y_i \mid \eta_i)`, for two classes or for K.

A sample's :math:`\eta_i` has D = K - 1 entries, and an array of them ends in the axes (D, n).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from emvs_lib import links
from emvs_lib._inputs import Array


def contrasts(K: int) -> Array:
    r"""Return the (K, D) matrix that turns :math:`\eta` into a linear predictor for each class.

    Its columns sum to zero and any two of its rows are a unit apart, so no class is a baseline.
    With two classes, :math:`\eta` is the second's log odds.
    """
    return -linalg.helmert(K).T / np.sqrt(2)


def reported(K: int) -> Array:
    """Return the matrix from η to what users see: the log odds of two classes, or K predictors."""
    return np.ones((1, 1)) if K == 2 else contrasts(K)


def log_probabilities(eta: Array, link: str) -> Array:
    """Return the log probability of every class, on the axes (K, n)."""
    if eta.shape[-2] == 1:
        return -links.loss(np.concatenate([-eta, eta], axis=-2), link)
    return special.log_softmax(contrasts(eta.shape[-2] + 1) @ eta, axis=-2)


@dataclass(frozen=True)
class TwoClasses:
    """Labels, given as signs, under either link."""

    sign: Array
    link: str
    D: int = 1

    def losses(self, eta: Array) -> Array:
        """Return each sample's loss."""
        return links.loss(self.sign * eta[..., 0, :], self.link)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """Return the slopes, on the axes (D, n), and the curvatures, on (D, D, n)."""
        slope, w = links.loss_derivatives(self.sign * eta, self.link)
        return self.sign * slope, w[..., None, :]


@dataclass(frozen=True)
class Shares:
    """Each sample's share in each class, under the logit link. A label is a share of one."""

    shares: Array  # (K, n)
    link: str = "logit"

    @property
    def D(self) -> int:
        return len(self.shares) - 1

    def losses(self, eta: Array) -> Array:
        """Return each sample's loss."""
        return -(self.shares * log_probabilities(eta, "logit")).sum(axis=-2)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """Return the slopes, on the axes (D, n), and the curvatures, on (D, D, n)."""
        C = contrasts(self.D + 1)
        probability = np.exp(log_probabilities(eta, "logit"))
        mean = C.T @ probability
        second_moment = np.einsum("ca,cb,...ci->...abi", C, C, probability)
        covariance = second_moment - mean[..., :, None, :] * mean[..., None, :, :]
        return mean - C.T @ self.shares, covariance


Outcome = TwoClasses | Shares
