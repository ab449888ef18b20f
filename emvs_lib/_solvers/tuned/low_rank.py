r"""Kernels that are never formed, for a whole path at once: :math:`K \approx v XX^\top + U^\top U`.

The rows of U are the few columns of X whose variances :math:`1/d_j` stand out. Conjugate gradients
solve the systems in :math:`W^{-1} + K` side by side, and one product with :math:`XX^\top` serves
them all. The preconditioner keeps only the diagonal of :math:`XX^\top`, and so Woodbury's identity
inverts it. Plain form: ``benchmarks.reference.logistic_step``, one problem at a time.
"""

from dataclasses import dataclass

import numpy as np

from emvs_lib._inputs import Array
from emvs_lib._solvers.newton import SAFE_MOVE, Point

_OUTLYING = 1.5  # a variance this many times the least gets a row of U
_TOO_UNEQUAL = 2  # if one left out is this many times the least, the approximation steers badly
_RANK = 32  # so many rows are allowed, or √p, whose system costs as much as one pass over X
_REDUCTION = 0.004  # the share of its residual that a solution leaves: about the error in K
_MAX_ITER = 50


@dataclass(frozen=True)
class LowRankKernels:
    """The approximations of a batch, with what the exact product needs."""

    X: Array
    variance: Array  # (m, p)
    gram: Array  # XX'
    common: Array  # (m, 1): v
    U: Array  # (m, rank, n)

    @classmethod
    def approximate(cls, X: Array, variance: Array, gram: Array) -> "LowRankKernels | None":
        """Return the approximations, or None if too many variances stand out."""
        n, p = X.shape
        least = variance.min(axis=1, keepdims=True)
        n_outlying = (variance > _OUTLYING * least).sum(axis=1).max()
        rank = min(int(n_outlying), max(_RANK, int(p**0.5)), n // 2)
        if (variance > _TOO_UNEQUAL * least).sum(axis=1).max() > rank:
            return None
        top = np.argpartition(variance, p - rank - 1)[:, p - rank - 1 :]
        largest_left, large = np.hsplit(np.take_along_axis(variance, top, axis=1), [1])
        common = np.minimum(variance, largest_left).mean(axis=1, keepdims=True)
        U = X.T[top[:, 1:]] * np.sqrt(np.abs(large - common))[..., None]
        return cls(X, variance, gram, common, U)

    def times(self, c: Array, now: Point) -> Array:
        """Return Kc: roughly while Newton's moves are long, and exactly once they are short."""
        change = c - now.x
        move = self.common * (change @ self.gram) + _left(_right(self.U, change), self.U)
        if np.abs(move).max() > SAFE_MOVE:
            return now.eta - now.intercept + move
        return (c @ self.X * self.variance) @ self.X.T

    def solve(self, r: Array, w: Array) -> Array:
        """Solve (1/w + K)x = r, nearly, by conjugate gradients."""
        U, tiny = self.U, np.finfo(float).tiny
        gram_diagonal = self.common * self.gram.diagonal()
        inverse_diagonal = 1 / (1 / w + gram_diagonal)
        scaled = U * inverse_diagonal[:, None]
        core = np.asarray(np.linalg.inv(scaled @ U.mT + np.eye(U.shape[1])), float)

        def precondition(residual: Array) -> tuple[Array, Array]:
            correction = _left(_right(core, _right(scaled, residual)), scaled)
            z = inverse_diagonal * residual - correction
            return z, np.vecdot(residual, z)[:, None] + tiny

        x, residual = np.zeros_like(r), r.copy()
        direction, size = precondition(residual)
        image = r  # the preconditioner times the direction
        goal = size * _REDUCTION**2 + tiny
        for _ in range(_MAX_ITER):
            product = image + self.common * (direction @ self.gram) - gram_diagonal * direction
            length = size / (np.vecdot(direction, product)[:, None] + tiny)
            x += length * direction
            residual -= length * product
            z, new_size = precondition(residual)
            if (new_size <= goal).all():
                break
            direction = z + new_size / size * direction
            image = residual + new_size / size * image
            size = new_size
        return x


def _right(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its vector, on the right."""
    return (matrices @ vectors[..., None])[..., 0]


def _left(vectors: Array, matrices: Array) -> Array:
    """Multiply each matrix by its vector, on the left."""
    return (vectors[:, None] @ matrices)[:, 0]
