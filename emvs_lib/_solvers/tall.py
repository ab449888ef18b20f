r"""Newton's step in p dimensions: :math:`(X^\top W X + D)\,\Delta = -X^\top g - D\beta`.

An intercept is a first column of ones with no penalty.
Take ``factors.solve`` to be a linear solve with the matrix that `_hessian` describes.
"""

import numpy as np

from emvs_lib._inputs import Array
from emvs_lib._solvers.newton import Point
from emvs_lib._solvers.tuned.factors import Factors


class TallSteps:
    """Steps whose coordinates are β itself. `gram` is X'X."""

    def __init__(self, X: Array, gram: Array, d: Array, intercept: bool) -> None:
        self.X, self.gram, self.d, self.intercept = X, gram, d, intercept
        self.factors = Factors(len(d), len(X))

    def propose(self, now: Point, g: Array, w: Array) -> Point:
        """Return the end of a full step."""
        downhill = -g @ self.X - self.d * now.x
        if self.intercept:
            step = self.factors.solve(self._hessian, np.c_[-g.sum(axis=1), downhill], w)
            intercept, beta = now.intercept + step[:, :1], now.x + step[:, 1:]
        else:
            intercept, beta = now.intercept, now.x + self.factors.solve(self._hessian, downhill, w)
        return Point(beta, intercept, intercept + beta @ self.X.T)

    def penalty(self, point: Point) -> Array:
        """Return β'Dβ/2."""
        return np.vecdot(self.d * point.x, point.x) / 2

    def _hessian(self, k: int, w: Array) -> tuple[Array, Array]:
        if w.min() == w.max():  # as for squared loss
            curvature = w[0] * self.gram
        else:
            weighted = self.X * np.sqrt(w)[:, None]
            curvature = weighted.T @ weighted
        if not self.intercept:
            return curvature, self.d[k]
        border = w @ self.X
        return np.block([[w.sum(), border], [border[:, None], curvature]]), np.r_[0, self.d[k]]
