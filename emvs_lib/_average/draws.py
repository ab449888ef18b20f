"""What the chains visited after burn-in, and the estimates that it gives."""

from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from emvs_lib._average.laplace import Model
from emvs_lib._average.stacking import Coefficients
from emvs_lib._inputs import Array, Seed

N_CHAINS = 4
_BLOCK_FLOATS = 2**21


class Budget(NamedTuple):
    """When the sampler stops, and how it runs."""

    tol: float
    max_sweeps: int | None
    random_state: Seed = 0
    n_jobs: int | None = None
    progress: bool = False


@dataclass(frozen=True)
class Draws:
    """N draws of the model, and M of all the coefficients."""

    gamma: sparse.csr_array  # (N, p), one chain after another
    inclusion: Array  # (p,)
    inclusion_se: Array
    spikes: dict[float, float]
    spikes_se: Array
    converged: bool
    n_sweeps: int  # of each chain, burn-in included
    coefficients: Coefficients
    nu0: Array  # (M,): the spike variance of each set of coefficients

    def models(self) -> dict[Model, float]:
        """Return the share of the draws that each model took."""
        visits = self._visits()
        return {model: count / len(visits) for model, count in Counter(visits).items()}

    def errors(self, models: list[Model]) -> Array:
        """Return the Monte Carlo errors of those shares, for some models."""
        from emvs_lib._mcmc.diagnostics import probability_errors  # imports numba

        number = {model: i for i, model in enumerate(models)}
        visited = [number.get(model, len(models)) for model in self._visits()]
        N = len(visited)
        events = sparse.csr_array((np.ones(N), visited, np.arange(N + 1)), (N, len(models) + 1))
        return probability_errors(events, N_CHAINS)[:-1]

    def _visits(self) -> list[Model]:
        ordered = self.gamma.sorted_indices()
        members = ordered.indices.tolist()
        return [tuple(members[start:end]) for start, end in pairwise(ordered.indptr)]

    def quantiles(self, q: list[float], contrasts: Array) -> tuple[Array, Array]:
        """Return quantiles of `contrasts` times the coefficients, on the axes (q, contrast, term).

        The first array is for the fixed terms, and the second for the variables. The data say
        nothing about the background outside its directions, so that part is drawn from the prior.
        """
        draws, rng = self.coefficients, np.random.default_rng(0)
        (M, D, _), own = draws.fixed.shape, draws.own.tocsc()
        p, width = own.shape[1], max(1, _BLOCK_FLOATS // (M * D))
        unseen = np.sqrt(self.nu0)[:, None, None] * rng.standard_normal((M, D, 1))
        result = np.empty((len(q), len(contrasts), p))
        for first in range(0, p, width):
            block = slice(first, first + width)
            directions = draws.directions[:, block]
            outside = np.sqrt(np.maximum(1 - np.square(directions).sum(axis=0), 0))
            beta = own[:, block].toarray().reshape(M, D, -1)
            beta += np.tensordot(draws.background, directions, 1) + unseen * outside
            result[..., block] = np.quantile(contrasts @ beta, q, axis=0)
        return np.quantile(contrasts @ draws.fixed, q, axis=0), result
