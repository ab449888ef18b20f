r"""Kernels as n × n matrices, most of whose cost is paid once.

Most variances :math:`v_j = 1/d_j` are the spike's. If all but those in S are near :math:`v`,

.. math:: K \approx v\,XX^\top + \sum_{j \in S} (v_j - v) X_j X_j^\top .

Plain form: `emvs_lib.ridge.kernel`.
"""

import numpy as np
from scipy.linalg import blas

from emvs_lib._inputs import Array
from emvs_lib._solvers.newton import Point
from emvs_lib._solvers.tuned.factors import Factors, cholesky, divide

_ALIKE = 1.03  # variances within this factor of the least share one value; see `factors._DRIFT`


def kernel(X: Array, variance: Array) -> Array:
    """Return K = X diag(variance) X'."""
    scaled = X * np.sqrt(variance)
    return scaled @ scaled.T


class ExactKernel:
    """K itself, for a lone problem, where no later β-step would repay XX'."""

    def __init__(self, X: Array, variance: Array) -> None:
        self.K = kernel(X, variance)

    def solve(self, r: Array, w: Array) -> Array:
        """Solve (1/w + K)x = r."""
        return divide(cholesky(self.K.T, 1 / w[0]), r[0])[None]

    def times(self, c: Array, now: Point) -> Array:
        """Return Kc."""
        return c @ self.K


class DenseKernels:
    """An approximation for each row of `variance`, built on `gram` = XX'."""

    def __init__(self, X: Array, variance: Array, gram: Array) -> None:
        self.X, self.variance, self.gram = X, variance, gram
        self.outlying = variance > _ALIKE * variance.min(axis=1, keepdims=True)
        self.common = np.vecdot(variance, ~self.outlying) / (~self.outlying).sum(axis=1)
        self.factors = Factors(len(variance), len(X))
        self.formed: dict[int, Array] = {}  # only the latest, which stays in the processor's cache

    def solve(self, r: Array, w: Array) -> Array:
        """Solve (1/w + K)x = r, nearly."""
        return self.factors.solve(self._system, r, w)

    def times(self, c: Array, now: Point) -> Array:
        """Return Kc, exactly."""
        return (c @ self.X * self.variance) @ self.X.T

    def _system(self, k: int, w: Array) -> tuple[Array, Array]:
        if k not in self.formed:
            self.formed = {k: self._form(k)}
        return self.formed[k], 1 / w

    def _form(self, k: int) -> Array:
        """Return the lower triangle of problem k's approximation."""
        variance, (S,) = self.variance[k], self.outlying[k].nonzero()
        if 2 * len(S) > len(variance):  # XX' would save little
            return kernel(self.X, variance).T
        K = self.common[k] * self.gram.T
        if len(S):
            columns = self.X.take(S, axis=1) * np.sqrt(variance[S] - self.common[k])
            blas.dsyrk(1.0, columns.T, 1.0, K, trans=1, lower=1, overwrite_c=1)
        return K
