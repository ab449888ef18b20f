r"""Newton's step in n dimensions.

With :math:`\beta = D^{-1} X^\top c` and :math:`\eta = \beta_0 + Kc`, it solves

.. math:: (W^{-1} + K)\,\Delta c + \Delta\beta_0 = -(g + c)/w, \qquad K = X D^{-1} X^\top .

A flat prior on the intercept adds the condition :math:`\sum_i c_i = 0`.
Take ``kernels.solve(v, w)`` to be :math:`(W^{-1} + K)^{-1} v`, and ``kernels.times(c, now)`` to be
:math:`Kc`. How they are made fast is the business of `tuned`.
"""

from dataclasses import dataclass

import numpy as np

from emvs_lib._inputs import Array
from emvs_lib._solvers.newton import Point
from emvs_lib._solvers.tuned import Kernels


@dataclass(frozen=True)
class WideSteps:
    """Steps whose coordinates are c."""

    kernels: Kernels
    intercept: bool

    def propose(self, now: Point, g: Array, w: Array) -> Point:
        """Return the end of a full step."""
        c, intercept = now.x, now.intercept
        c = c + self.kernels.solve(-(g + c) / w, w)
        if self.intercept:
            per_unit = self.kernels.solve(np.ones_like(c), w)  # how c falls as the intercept rises
            shift = c.sum(axis=1, keepdims=True) / per_unit.sum(axis=1, keepdims=True)
            c, intercept = c - shift * per_unit, intercept + shift
        return Point(c, intercept, intercept + self.kernels.times(c, now))

    def penalty(self, point: Point) -> Array:
        """Return β'Dβ/2, which is c'Kc/2."""
        return np.vecdot(point.x, point.eta - point.intercept) / 2
