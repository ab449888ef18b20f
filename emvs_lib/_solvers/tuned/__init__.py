"""Fast forms of Newton's step. None changes the answer, and a first reading can skip them all.

Newton's matrix only chooses a direction, and the residual that ends the iteration is exact. So the
matrix may be approximate, or left from an earlier step, at no cost in accuracy.
"""

from emvs_lib._inputs import Array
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
