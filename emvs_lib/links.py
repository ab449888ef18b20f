r"""The logit and probit links.

Both models say :math:`P(y_i = 1) = F(\eta_i)` for a symmetric distribution function :math:`F`.
With signs :math:`\tilde y_i = 2y_i - 1`, everything depends on the margin
:math:`m_i = \tilde y_i \eta_i`, and the loss of one sample is :math:`\ell(m) = -\log F(m)`.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from emvs_lib._inputs import Array, check_choice

__all__ = ["latent_mean", "loss", "loss_derivatives", "mills_ratio", "probability"]

_LINKS = ("logit", "probit")


def probability(eta: ArrayLike, link: str = "logit") -> Array:
    r"""Return :math:`F(\eta)`: :math:`1/(1 + e^{-\eta})` for logit, :math:`\Phi(\eta)` for probit.

    Parameters
    ----------
    eta : array_like
        Scores.
    link : {"logit", "probit"}
    """
    check_choice("link", link, _LINKS)
    return (special.expit if link == "logit" else special.ndtr)(np.asarray(eta, dtype=float))


def loss(margin: ArrayLike, link: str = "logit") -> Array:
    r"""Return :math:`\ell(m) = -\log F(m)`, accurate far into both tails.

    Parameters
    ----------
    margin : array_like
        Margins :math:`m = \tilde y \eta`.
    link : {"logit", "probit"}
    """
    check_choice("link", link, _LINKS)
    m = np.asarray(margin, dtype=float)
    return -(special.log_expit(m) if link == "logit" else special.log_ndtr(m))


def loss_derivatives(margin: ArrayLike, link: str = "logit") -> tuple[Array, Array]:
    r"""Return the slope :math:`\ell'(m) < 0` and the curvature :math:`\ell''(m) > 0`.

    For logit they are :math:`-F(-m)` and :math:`F(m)F(-m)`. For probit they are :math:`-R(m)`
    and :math:`R(m)\{m + R(m)\}`, where :math:`R` is `mills_ratio`.

    Parameters
    ----------
    margin : array_like
        Margins :math:`m = \tilde y \eta`.
    link : {"logit", "probit"}
    """
    check_choice("link", link, _LINKS)
    m = np.asarray(margin, dtype=float)
    if link == "logit":
        right, wrong = special.expit(m), special.expit(-m)  # 1 - right would lose its digits
        return -wrong, right * wrong
    ratio = mills_ratio(m)
    # m + R(m) cancels in the far left tail, where a series in u = 1/m² takes over.
    u = (1 / np.minimum(m, -1)) ** 2
    return -ratio, np.where(m < -200, 1 - u * (1 - u * (6 - 50 * u)), ratio * (m + ratio))


def mills_ratio(m: ArrayLike) -> Array:
    r"""Return the inverse Mills ratio :math:`R(m) = \phi(m)/\Phi(m)`.

    Both terms underflow below :math:`m \approx -38`. On the log scale they share the term
    :math:`-m^2/2`; cancelling it by hand leaves
    :math:`R(m) = \sqrt{2/\pi}\,/\operatorname{erfcx}(-m/\sqrt 2)`, accurate for every :math:`m`.

    Parameters
    ----------
    m : array_like
    """
    return np.sqrt(2 / np.pi) / special.erfcx(np.asarray(m, dtype=float) / -np.sqrt(2))


def latent_mean(eta: ArrayLike, y: ArrayLike) -> Array:
    r"""Return :math:`E[z \mid y] = \eta + \tilde y R(\tilde y \eta)` for the probit latent.

    The latent :math:`z \sim N(\eta, 1)` is positive exactly when :math:`y = 1`.

    Parameters
    ----------
    eta : array_like
        Scores.
    y : array_like
        Labels: 0 and 1, or -1 and 1.
    """
    eta, sign = np.asarray(eta, dtype=float), np.where(np.asarray(y) > 0, 1.0, -1.0)
    return eta + sign * mills_ratio(sign * eta)
