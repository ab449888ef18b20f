r"""Solve :math:`M(w)\,x = r` by Cholesky factors that are kept while the curvatures w barely move.

Plain form: ``np.linalg.solve`` at every step, as in ``benchmarks.reference.logistic_step``.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from emvs_lib._inputs import Array

_DRIFT = 0.05  # a step with curvatures this far out still removes 95% of the error
_JITTER = 1e-13  # outweighs the rounding error of a singular matrix's diagonal


class Factors:
    """A factor for each of m problems, with the curvatures that it was made for."""

    def __init__(self, m: int, n: int) -> None:
        self.lower: dict[int, Array] = {}
        self.w = np.zeros((m, n))

    def solve(
        self, matrix: Callable[[int, Array], tuple[Array, Array]], r: Array, w: Array
    ) -> Array:
        """Return x. ``matrix(k, w[k])`` gives problem k's M: a lower triangle, plus a diagonal."""
        x = np.empty_like(r)
        stale = np.abs(self.w / w - 1).max(axis=1) > _DRIFT
        for k in range(len(r)):
            if stale[k]:
                self.lower[k], self.w[k] = cholesky(*matrix(k, w[k])), w[k]
            x[k] = divide(self.lower[k], r[k])
        return x


def divide(lower: Array, r: Array) -> Array:
    """Solve LL'x = r."""
    return blas.dtrsv(lower, blas.dtrsv(lower, r, lower=1), lower=1, trans=1)


def invert(lower: Array) -> Array:
    """Return the inverse of LL'."""
    half, _ = lapack.dpotri(lower, lower=1)
    return np.where(np.tri(len(half), dtype=bool), half, half.T)


def cholesky(triangle: Array, diagonal: Array) -> Array:
    """Return the factor L of a symmetric matrix, given by its lower triangle, plus a diagonal."""
    total = triangle.copy(order="F")
    entries = total.ravel(order="F")[:: len(total) + 1]  # a view of its diagonal
    entries += diagonal + _JITTER * entries
    lower, failed = lapack.dpotrf(total, lower=1, clean=0, overwrite_a=1)
    if failed or not entries[-1] < np.inf:
        raise np.linalg.LinAlgError(
            "The β-step is singular to working precision. "
            "Standardize X, or use smaller prior variances (larger penalties)."
        )
    return lower
