"""Standardize the columns of a matrix, making one copy of it in all."""

from dataclasses import dataclass

import numpy as np

from emvs_lib._inputs.options import Array

_BLOCK_FLOATS = 2**20


def column_blocks(X: Array) -> list[slice]:
    """Cut the columns of `X` into blocks whose temporary copies take a few megabytes."""
    n, p = X.shape
    width = max(_BLOCK_FLOATS // n, 8)
    return [slice(first, first + width) for first in range(0, p, width)]


@dataclass(frozen=True)
class Scaling:
    """Centre and scale of each column (ddof = 1). A constant column has infinite scale."""

    centre: Array
    scale: Array

    @classmethod
    def fit(cls, X: Array) -> "Scaling":
        """Measure the columns of `X`. One that varies by rounding error alone is constant."""
        low, high, centre = X.min(axis=0), X.max(axis=0), X.mean(axis=0)
        constant = high - low <= 4 * np.finfo(float).eps * np.maximum(high, -low)
        spread = np.where(constant, 1.0, high - low)
        squares = np.empty(len(spread))
        for block in column_blocks(X):
            unit = X[:, block] - centre[block]
            unit /= spread[block]  # so that the squares neither overflow nor underflow
            squares[block] = np.einsum("ij,ij->j", unit, unit)
        scale = spread * np.sqrt(squares / (len(X) - 1))
        return cls(centre, np.where(constant, np.inf, scale))

    def apply(self, X: Array) -> Array:
        """Return a standardized copy of `X`, in which constant columns are exactly zero."""
        Z = np.subtract(X, self.centre, order="C")
        Z /= self.scale
        return Z
