r"""Find the posterior modes of a stack of small models, for `laplace`.

Each minimizes :math:`\sum_i \ell_i(\eta_i) + \|b\|^2/2` with :math:`\eta = b A`, by the package's
Newton loop, which sees :math:`b` and :math:`\eta` flattened. The tests hold the results to SciPy's
optimizer.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from emvs_lib._average.outcome import Outcome
from emvs_lib._inputs import Array
from emvs_lib._solvers.newton import Point, descend

_TOLERANCE = 0.01  # on η, relative; the error that it leaves in a score is far smaller


def hessian(A: Array, W: Array) -> Array:
    """Return I + A W A' for one design (r, n), with a block for each pair of η's D entries."""
    D, r = len(W), len(A)
    H = np.eye(D * r)
    blocks = H.reshape(D, r, D, r)
    for a in range(D):
        half = A * np.sqrt(np.maximum(W[a, a], 0))
        blocks[a, :, a] += half @ half.T
        for b in range(a):
            blocks[a, :, b] = blocks[b, :, a] = (A * W[a, b]) @ A.T
    return H


def inverse_root(H: Array) -> Array:
    """Return the inverse of the lower Cholesky factor of H."""
    return lapack.dtrtri(lapack.dpotrf(H, lower=True)[0], lower=True)[0]


@dataclass(frozen=True)
class _Stack:
    """The loss and the Newton step of m designs."""

    outcome: Outcome
    A: Array  # (m, r, n)

    def unflatten(self, values: Array) -> Array:
        return values.reshape(len(self.A), self.outcome.D, -1)

    def point(self, b: Array) -> Point:
        m = len(b)
        return Point(b.reshape(m, -1), np.zeros((m, 1)), (b @ self.A).reshape(m, -1))

    def total(self, eta: Array) -> Array:
        return self.outcome.losses(self.unflatten(eta)).sum(axis=-1)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        return self.outcome.derivatives(self.unflatten(eta))

    def penalty(self, point: Point) -> Array:
        return np.square(point.x).sum(axis=1) / 2

    def propose(self, now: Point, g: Array, w: Array) -> Point:
        gradients = (g @ self.A.mT).reshape(now.x.shape) + now.x
        steps = [
            lapack.dposv(hessian(A, W).T, gradient, lower=True, overwrite_a=True)[1]
            for A, W, gradient in zip(self.A, w, gradients, strict=True)
        ]
        return self.point(self.unflatten(now.x - steps))


def find_modes(
    outcome: Outcome, A: Array, starts: Array, first_own: int
) -> tuple[Array, Array, Array]:
    """Return the modes (m, D, r), their log evidence, and the own rows' posterior variances."""
    stack, (m, D, r) = _Stack(outcome, A), starts.shape
    start = stack.point(starts)
    mode, _ = descend(stack, stack, start, *stack.derivatives(start.eta), _TOLERANCE)
    evidence = -stack.total(mode.eta) - stack.penalty(mode)

    is_own = np.tile(np.arange(r) >= first_own, D)
    unit_vectors = np.eye(D * r)[:, is_own]
    variances = np.empty((m, is_own.sum()))
    for i, W in enumerate(stack.derivatives(mode.eta)[1]):
        root = lapack.dpotrf(hessian(A[i], W).T, lower=True, overwrite_a=True)[0]
        evidence[i] -= np.log(root.diagonal()).sum()
        variances[i] = np.square(lapack.dtrtrs(root, unit_vectors, lower=True)[0]).sum(axis=0)
    return stack.unflatten(mode.x), evidence, variances.reshape(m, D, r - first_own)
