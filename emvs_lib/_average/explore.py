"""Search every spike variance for good models, and add up what was seen."""

from typing import NamedTuple

import numpy as np
from scipy import special

from emvs_lib._average.laplace import Model, Scorer
from emvs_lib._average.problem import Problem
from emvs_lib._average.search import search, tally
from emvs_lib._inputs import Array

_PATIENCE = 6  # rounds without a better model, after which a search stops
_CARRIED = 3  # best models that one spike variance hands to the next
_FINISHABLE = 12  # with no more candidates than this, the search may go through every model
_FEW = 20  # and up to here it can afford many models a round
_LARGE = 5e6  # entries of X, beyond which screening a model is the main cost
_COSTLY = 200  # coefficients shared by every model, beyond which refitting is
_PROBES = 24  # random vectors that estimate a trace to within a fifth


class Found(NamedTuple):
    """What the search of one spike variance saw."""

    scorer: Scorer
    log_mass: float
    inclusion: Array


class Sums(NamedTuple):
    """The search's estimates, which overstate its leaders."""

    inclusion: Array  # (p,)
    spikes: dict[float, float]
    models: dict[Model, float]


def scorer_at(problem: Problem, nu0: float, starts: list[Model]) -> Scorer:
    """Return the scorer of one spike variance, with the empty model and `starts` fitted."""
    shared = problem.scales(nu0, nu0 > 0)[:, None] * problem.shared(nu0 > 0)
    slab = max(problem.nu1 - nu0, 0)
    prior = problem.log_prior, problem.log_weight
    scorer = Scorer(problem.outcome, problem.variables, shared, slab, *prior)
    scorer.fit(dict.fromkeys([(), *starts], ()))
    return scorer


def explore(problem: Problem, nu0: float, earlier: list[Found]) -> Found:
    """Search one spike variance, starting from the best models of the last."""
    p = len(problem.variables)
    starts = earlier[-1].scorer.ranked()[:_CARRIED] if earlier else []
    scorer = scorer_at(problem, nu0, starts)
    if p <= _FEW:
        width = 32
    elif nu0 > 0 or problem.variables.size > _LARGE:
        width = 1
    else:
        width = 4
    if p <= _FINISHABLE:
        patience = _PATIENCE * 2**p
    elif problem.outcome.D * len(scorer.shared) > _COSTLY:
        patience = _PATIENCE // 3
    else:
        patience = _PATIENCE
    elsewhere = np.logaddexp.reduce([-np.inf, *(found.log_mass for found in earlier)])
    opened = search(scorer, width, patience, elsewhere)
    return Found(scorer, *tally(scorer, opened))


def add_up(searches: dict[float, Found], log_spike: Array) -> Sums:
    """Return the probabilities as they would be if the models seen were all there are."""
    log_masses = log_spike + [found.log_mass for found in searches.values()]
    total = special.logsumexp(log_masses)
    shares = np.exp(log_masses - total)
    inclusion = shares @ [found.inclusion for found in searches.values()]
    models: dict[Model, float] = {}
    for found, log_prior in zip(searches.values(), log_spike, strict=True):
        for model, fit in found.scorer.fits.items():
            models[model] = models.get(model, 0) + np.exp(log_prior + fit.score - total)
    spikes = dict(zip(searches, shares.tolist(), strict=True))
    return Sums(np.minimum(inclusion, 1), spikes, models)


def background_score(scorer: Scorer) -> float:
    r"""Return the score statistic, in standard deviations, for a background beside the best model.

    With no background, the variables' slopes :math:`X^\top g` are about :math:`N(0, S)`, where
    :math:`S = X^\top W X` less what the model explains. Their squared length then has mean
    :math:`\operatorname{tr} S` and variance :math:`2 \operatorname{tr} S^2`. Both traces are
    estimated from random probes, so that no large matrix is formed.
    """
    best, X = scorer.ranked()[0], scorer.variables
    g, W = scorer.outcome.derivatives(scorer.eta(best))
    D, root_w = len(g), np.sqrt(np.einsum("aai->i", W) / len(g))
    explained = np.linalg.qr((scorer.design(best) * root_w).T).Q

    def unexplained(vectors: Array) -> Array:
        return vectors - explained @ (explained.T @ vectors)

    probes = np.random.default_rng(0).standard_normal((len(root_w), _PROBES))
    null_slopes = X @ (root_w[:, None] * unexplained(probes))
    trace = D * np.square(null_slopes).sum() / _PROBES
    once_more = unexplained(root_w[:, None] * (X.T @ null_slopes))
    trace_of_square = D * np.square(once_more).sum() / _PROBES
    return float((np.square(X @ g.T).sum() - trace) / np.sqrt(2 * trace_of_square))
