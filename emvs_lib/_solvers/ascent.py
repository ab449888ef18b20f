r"""The steps of dual coordinate ascent (Chapters 5, 6 and 19) and their loops, compiled by numba.

The loop keeps :math:`c_i = \tilde y_i \alpha_i` (or :math:`\alpha_i`, for squared loss), so that
:math:`\beta = D^{-1} X^\top c`. Its functions call one another, so they share one file and one
cache. Plain forms: ``appendix_prox_sdca`` and ``squared_sdca`` in ``benchmarks.reference``.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from emvs_lib._inputs import Array


@njit(cache=True, error_model="numpy")
def prox_sdca_step(margin: float, alpha: float, K_ii: float) -> float:
    """Return the change in one sample's α, for the logistic loss."""
    q = _logistic(-margin) - alpha  # the direction
    if q * q == 0:
        return 0.0
    gap = _loss(margin) + _conjugate(alpha) + alpha * margin  # this sample's share
    gap = max(gap, 2 * q * q)  # true by Pinsker's inequality, but for rounding
    s = min(1.0, (gap + 2 * q * q) / (q * q * (4 + K_ii)))  # the length
    return s * q


@njit(cache=True, error_model="numpy")
def squared_step(residual: float, alpha: float, K_ii: float, w: float) -> float:
    """Return the change in one sample's α, for squared loss with weight w."""
    return (w * residual - alpha) / (1 + w * K_ii)


@njit(cache=True, error_model="numpy")
def ascend(
    rows: Array,
    on_kernel: bool,
    target: Array,
    w: Array | None,
    offset: float,
    start: Array,
    order: NDArray[np.int64],
) -> tuple[Array, Array]:
    """Visit the samples in `order`; return the last c, and its average over the second half.

    `rows` is K if `on_kernel`, and otherwise X with each column divided by the root of its penalty.
    `target` holds the labels' signs, or else responses with weights `w`.
    """
    n, T = len(start), len(order)
    c, average = start.copy(), start.copy()
    state = c if on_kernel else np.zeros(rows.shape[1])  # η_i = offset + rows[i] @ state
    diagonal = np.empty(n)
    for i in range(n):
        diagonal[i] = rows[i, i] if on_kernel else _dot(rows[i], rows[i])
        if not on_kernel:
            _add_row(state, c[i], rows[i])
    for t, i in enumerate(order):
        eta = offset + _dot(rows[i], state)
        if w is None:
            sign = target[i]
            change = sign * prox_sdca_step(sign * eta, sign * c[i], diagonal[i])
        else:
            change = squared_step(target[i] - eta, c[i], diagonal[i], w[i])
        c[i] += change
        if not on_kernel:
            _add_row(state, change, rows[i])
        share_of_tail = min(1.0, (T - 1 - t) / (T - T // 2))  # the iterates that hold this change
        average[i] += change * share_of_tail
    return c, average


@njit(cache=True, error_model="numpy")
def class_step(eta: Array, alpha: Array, kernel_ii: float) -> Array:
    """Return the change in one sample's α, a probability for each class, for the softmax loss."""
    log_u = eta - eta.max()
    log_u -= math.log(np.exp(log_u).sum())
    q = np.exp(log_u) - alpha  # the direction
    room = np.abs(q).sum() ** 2  # the 4q² of two classes
    if room == 0:
        return np.zeros_like(q)
    gap = _divergence(alpha, q, log_u)  # this sample's share
    gap = max(gap, room / 2)  # true by Pinsker's inequality, but for rounding
    s = min(1.0, (gap + room / 2) / (room + kernel_ii * _dot(q, q)))  # the length
    return s * q


@njit(cache=True, error_model="numpy")
def ascend_classes(
    rows: Array, on_kernel: bool, Y: Array, offset: Array, start: Array, order: NDArray[np.int64]
) -> Array:
    """Do as `ascend` for c = Y - α, which has a row for each class. Return the last c."""
    c, eta = start.copy(), np.empty(len(Y))
    state = c if on_kernel else c @ rows  # η_ik = offset[k] + rows[i] @ state[k]
    for i in order:
        for k in range(len(Y)):
            eta[k] = offset[k] + _dot(rows[i], state[k])
        kernel_ii = rows[i, i] if on_kernel else _dot(rows[i], rows[i])
        change = class_step(eta, Y[:, i] - c[:, i], kernel_ii)
        for k in range(len(Y)):
            c[k, i] -= change[k]
            if not on_kernel:
                _add_row(state[k], -change[k], rows[i])
    return c


# One number at a time, since compiled code can call neither `emvs_lib.links` nor SciPy.


@njit(cache=True, error_model="numpy")
def _logistic(m: float) -> float:
    return 1 / (1 + math.exp(-m))


@njit(cache=True)
def _loss(m: float) -> float:
    return max(-m, 0.0) + math.log1p(math.exp(-abs(m)))


@njit(cache=True)
def _conjugate(alpha: float) -> float:
    return alpha * math.log(alpha) + (1 - alpha) * math.log1p(-alpha) if 0 < alpha < 1 else 0.0


@njit(cache=True, error_model="numpy")
def _divergence(alpha: Array, q: Array, log_u: Array) -> float:
    """Return Σ α log(α/u), for u = α + q. Adding Σq, which is zero, keeps it accurate near zero."""
    total = q.sum()
    for k in range(len(q)):
        if abs(q[k]) < alpha[k] / 2:
            total -= alpha[k] * math.log1p(q[k] / alpha[k])
        elif alpha[k] > 0:
            total -= alpha[k] * (log_u[k] - math.log(alpha[k]))
    return total


@njit(cache=True, fastmath={"reassoc", "contract"})
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@njit(cache=True)
def _add_row(state: Array, factor: float, row: Array) -> None:
    for j in range(len(state)):
        state[j] += factor * row[j]
