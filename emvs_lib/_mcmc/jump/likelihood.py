r"""The loss :math:`-\log P(y \mid \eta)` and its derivatives, compiled.

They are read from a table by Taylor's formula, with an error below :math:`10^{-7}` a sample, in a
fraction of the time of an exponential and a logarithm. For two classes the table is of
`links.loss`, and for more it is of the exponential. The curvature is then the mean eigenvalue of a
sample's Hessian, since it only shapes proposals. Plain form: `_average.outcome`.
"""

import math

import numpy as np

from emvs_lib import links
from emvs_lib._inputs import Array
from emvs_lib._mcmc import compiled_part
from emvs_lib._mcmc.jump.state import Labels

_REACH = 32  # beyond this margin a loss is as good as linear (logit) or quadratic (probit)
_NODES_PER_UNIT = 64


def tabulate(link: str, K: int) -> Array:
    """Return a row for each node of the grid: a function's value, slope and curvature."""
    nodes = np.linspace(-_REACH, _REACH, 2 * _REACH * _NODES_PER_UNIT + 1)
    if K > 2:
        return np.column_stack([np.exp(nodes)] * 3)
    return np.column_stack([links.loss(nodes, link), *links.loss_derivatives(nodes, link)])


@compiled_part
def _look_up(table: Array, x: float) -> tuple[float, float, float]:
    """Return the tabulated function's value, slope and curvature at `x`."""
    inside = min(x, _REACH) if x > -_REACH else -_REACH  # NaN too finds a node
    node = np.uint32((inside + _REACH) * _NODES_PER_UNIT + 0.5)
    offset = x - (float(node) / _NODES_PER_UNIT - _REACH)
    value, slope, curvature = table[node, 0], table[node, 1], table[node, 2]
    return value + offset * (slope + offset * curvature / 2), slope + offset * curvature, curvature


@compiled_part
def evaluate(labels: Labels, contrasts: Array | None, eta: Array, g: Array, w: Array) -> float:
    """Return the loss at `eta`. Write its slopes to `g` (D, n) and its curvatures to `w` (n,)."""
    if contrasts is None:  # numba then leaves the other branch uncompiled
        return _two_classes(labels, eta, g, w)
    return _several_classes(labels, contrasts, eta, g, w)


@compiled_part
def _two_classes(labels: Labels, eta: Array, g: Array, w: Array) -> float:
    y, table = labels
    loss = 0.0
    for i in range(len(y)):
        sign = 2.0 * y[i] - 1
        value, slope, curvature = _look_up(table, sign * eta[0, i])
        loss, g[0, i], w[i] = loss + value, sign * slope, curvature
    return loss


@compiled_part
def _several_classes(labels: Labels, contrasts: Array, eta: Array, g: Array, w: Array) -> float:
    y, table = labels
    (K, D), n = contrasts.shape, len(y)
    odds, top, total = np.zeros((K, n)), np.zeros(n), np.zeros(n)
    for c in range(K):  # the classes' linear predictors, which sum to zero, and the largest
        for d in range(D):
            for i in range(n):
                odds[c, i] += contrasts[c, d] * eta[d, i]
        for i in range(n):
            top[i] = odds[c, i] if odds[c, i] > top[i] else top[i]
    loss = 0.0
    for i in range(n):
        loss += top[i] - odds[y[i], i]
    for c in range(K):  # each class's odds against the likeliest
        for i in range(n):
            odds[c, i] = _look_up(table, odds[c, i] - top[i])[0]
            total[i] += odds[c, i]
    for i in range(n):
        loss += math.log(total[i])
        w[i] = 1 / (2 * D)
        for d in range(D):
            g[d, i] = -contrasts[y[i], d]
    for c in range(K):
        for i in range(n):
            odds[c, i] /= total[i]  # now a probability
            w[i] -= odds[c, i] ** 2 / (2 * D)
        for d in range(D):
            for i in range(n):
                g[d, i] += odds[c, i] * contrasts[c, d]
    return loss
