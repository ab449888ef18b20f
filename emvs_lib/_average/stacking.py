r"""Turn the fitted models into one prediction.

The models of each spike variance are averaged by their posterior weights. Those averages are then
*stacked*: mixed with the weights that best predict each sample when it is left out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from emvs_lib._average.laplace import Model, Scorer
from emvs_lib._average.outcome import log_probabilities
from emvs_lib._average.problem import FIXED_SCALE, Problem
from emvs_lib._inputs import Array

_NEGLIGIBLE = 1e-4  # a model this much less likely than the best does not predict
_LEAST_PULL = 1e-3  # added to each pull, so that no weight is exactly 0
_STACKING_STEPS = 60
_ROWS = 256  # samples predicted at a time


@dataclass(frozen=True)
class Coefficients:
    """M sets of coefficients, with their dense part kept in factors."""

    fixed: Array  # (M, D, f): intercept and covariates
    own: sparse.csr_array  # (M * D, p): the slab's part of the variables' coefficients
    background: Array  # (M, D, r): the spike's part is background @ directions
    directions: Array  # (r, p)

    def mean(self, weight: Array) -> tuple[Array, Array]:
        """Return the weighted means for the fixed terms (D, f) and the variables (D, p)."""
        own = np.kron(weight, np.eye(self.fixed.shape[1])) @ self.own
        dense = np.tensordot(weight, self.background, 1) @ self.directions
        return np.tensordot(weight, self.fixed, 1), own + dense

    def eta(self, fixed: Array, variables: Array) -> Array:
        """Return the linear predictors (M, D, n)."""
        eta = self.fixed @ fixed + self.background @ (self.directions @ variables)
        return eta + (self.own @ variables).reshape(eta.shape)


def own_matrix(models: list[Model], coefficients: list[Array], p: int) -> sparse.csr_array:
    """Lay out each model's coefficients (D, k) as D sparse rows."""
    rows = [model for model, beta in zip(models, coefficients, strict=True) for _ in beta]
    columns = np.array([j for model in rows for j in model], dtype=np.int64)
    values = np.concatenate([beta.ravel() for beta in coefficients])
    ends = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((values, columns, ends), (len(rows), p))


@dataclass(frozen=True)
class Predictor:
    """A mixture of models, each at its posterior mode."""

    stacking: dict[float, float]  # the total weight of each spike variance
    weight: Array  # (M,), summing to 1
    modes: Coefficients
    link: str

    def log_probabilities(self, fixed: Array, variables: Array) -> Array:
        """Return the logs (n, K) of the averaged probabilities, accurate in both tails."""
        pieces = []
        for first in range(0, fixed.shape[1], _ROWS):
            rows = slice(first, first + _ROWS)
            each = log_probabilities(self.modes.eta(fixed[:, rows], variables[:, rows]), self.link)
            pieces.append(special.logsumexp(each, axis=0, b=self.weight[:, None, None]).T)
        return np.concatenate(pieces)


def stacking_weights(held_out: Array, posterior: Array) -> Array:
    """Return the weights u that maximize Σ_i log(u @ held_out[:, i]) + posterior @ log(u).

    Each row of `held_out` holds one predictor's leave-one-out probabilities of the labels. The
    second term pulls u towards `posterior` with the strength of one sample. Subtracting
    (n + 1) Σ u gives the same maximum with no constraint on the sum, which Newton's method finds.
    """
    pull, u = posterior + _LEAST_PULL, np.full(len(posterior), 1 / len(posterior))
    for _ in range(_STACKING_STEPS):
        ratio = u[:, None] * held_out / (u @ held_out)
        gradient = ratio.sum(axis=1) + pull - (held_out.shape[1] + pull.sum()) * u
        step = np.linalg.solve(ratio @ ratio.T + np.diag(pull), gradient)  # relative to u
        u *= 1 + step / max(1, 2 * np.abs(step).max())
    return u / u.sum()


def _posterior_weights(scorer: Scorer) -> dict[Model, float]:
    """Return the weights of the models that matter, among those fitted."""
    mass = special.softmax([fit.score for fit in scorer.fits.values()])
    mass *= mass > _NEGLIGIBLE * mass.max()
    return {model: w for model, w in zip(scorer.fits, mass / mass.sum(), strict=True) if w}


def stack(
    problem: Problem, scorers: dict[float, Scorer], evidence: dict[float, float]
) -> Predictor:
    """Stack the averages of the spike variances, given their shares of the `evidence`."""
    averages = {nu0: _posterior_weights(scorer) for nu0, scorer in scorers.items()}
    held_out = np.array([scorers[nu0].held_out(weights) for nu0, weights in averages.items()])
    shares = stacking_weights(held_out, np.array([evidence.get(nu0, 0) for nu0 in scorers]))
    stacking = dict(zip(scorers, shares.tolist(), strict=True))

    f, p = len(problem.fixed), len(problem.variables)
    directions = problem.directions if max(scorers) > 0 else np.empty((0, p))
    weight, models, fixed, own, background = [], [], [], [], []
    for nu0, scorer in scorers.items():
        s = len(scorer.shared)
        for model, posterior in averages[nu0].items():
            b = scorer.fits[model].mode
            weight.append(stacking[nu0] * posterior)
            models.append(model)
            fixed.append(FIXED_SCALE[problem.link] * b[:, :f])
            own.append(np.sqrt(scorer.slab) * b[:, s:])
            dense = np.sqrt(nu0) * b[:, f:s] if nu0 else np.zeros((len(b), len(directions)))
            background.append(dense)
    modes = Coefficients(
        np.array(fixed), own_matrix(models, own, p), np.array(background), directions
    )
    return Predictor(stacking, np.array(weight), modes, problem.link)
