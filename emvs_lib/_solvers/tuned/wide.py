r"""Newton's step in n dimensions.

With :math:`\beta = D^{-1} X^\top c` and :math:`\eta = \beta_0 + Kc`, it solves

.. math:: (W^{-1} + K)\,\Delta c + \Delta\beta_0 = -(g + c)/w, \qquad K = X D^{-1} X^\top .

A flat prior on the intercept adds the condition :math:`\sum_i c_i = 0`.
Plain form: ``benchmarks.reference.logistic_step``.
"""

from dataclasses import dataclass

import numpy as np

from emvs_lib._inputs import Array
from emvs_lib._solvers.newton import Point
from emvs_lib._solvers.tuned.dense import DenseKernels, ExactKernel
from emvs_lib._solvers.tuned.low_rank import LowRankKernels

_LARGE_BATCH = 8  # with fewer problems, Python's overhead makes conjugate gradients the slower


Kernels = ExactKernel | DenseKernels | LowRankKernels


def choose_kernels(X: Array, variance: Array, gram: Array | None) -> Kernels:
    """Return the cheapest form of K for variances 1/d. A lone problem comes without XX'."""
    if gram is None:
        return ExactKernel(X, variance[0])
    if len(variance) >= _LARGE_BATCH and (kernels := LowRankKernels.approximate(X, variance, gram)):
        return kernels
    return DenseKernels(X, variance, gram)


@dataclass(frozen=True)
class WideSteps:
    """Steps whose coordinates are c."""

    kernels: Kernels
    intercept: bool

    def propose(self, now: Point, g: Array, w: Array) -> Point:
        """Return the end of a full step."""
        c = now.x + self.kernels.solve(-(g + now.x) / w, w)
        intercept = now.intercept
        if self.intercept:
            per_unit = self.kernels.solve(np.ones_like(c), w)  # how c falls as the intercept rises
            shift = c.sum(axis=1, keepdims=True) / per_unit.sum(axis=1, keepdims=True)
            c, intercept = c - shift * per_unit, intercept + shift
        return Point(c, intercept, intercept + self.kernels.times(c, now))

    def penalty(self, point: Point) -> Array:
        """Return β'Dβ/2, which is c'Kc/2."""
        return np.vecdot(point.x, point.eta - point.intercept) / 2
