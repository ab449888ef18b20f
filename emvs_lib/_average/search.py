"""Search the models of one spike variance, best first, and add up their posterior mass."""

from collections import defaultdict
from heapq import heappop, heappush

import numpy as np
from numpy.typing import NDArray

from emvs_lib._average.laplace import Model, Scorer
from emvs_lib._inputs import Array

_MOVES = 3  # additions, and removals, refitted for each model that is opened
_LEAN = np.log(2)  # priority per variable: large models are many, so fewer of them get seen
_INDISPENSABLE = 50  # a variable with this log Bayes factor is not worth dropping
_SETTLED = 1e-3  # stop once the unopened models hold this share of the posterior


def search(scorer: Scorer, width: int, patience: int, elsewhere: float) -> dict[Model, Array]:
    """Open `width` fitted models a round, until `patience` rounds in a row find no better one.

    To open a model is to screen every addition to it, and to refit it without each of its weakest
    variables. The most promising additions seen so far are refitted too. Opening a model that is
    not the best makes a swap: a removal and then an addition, or the reverse. `elsewhere` is the
    log mass already found at other spike variances.

    Returns the opened models, each with the estimated score of every addition.
    """
    fits, failures = scorer.fits, 0
    opened: dict[Model, Array] = {}
    queue: list[tuple[float, Model, Model]] = []
    while failures < patience:
        models, scores = list(fits), np.array([fit.score for fit in fits.values()])
        closed = np.where([model in opened for model in models], -np.inf, scores)
        left = np.exp(closed - np.logaddexp.reduce(scores, initial=elsewhere)).sum()
        if failures and left < _SETTLED:
            break
        priority = closed + _LEAN * np.array([len(model) for model in models])
        batch, moves = [models[i] for i in _largest(priority, width)], {}
        for model in batch:
            opened[model] = estimates = scorer.screen(model)
            for j in _largest(estimates, 4 * _MOVES):
                promise = round(estimates[j] + _LEAN * len(model), 7)
                heappush(queue, (-promise, tuple(sorted((*model, j))), model))
            for i in _largest(-fits[model].keep, _MOVES):
                if fits[model].keep[i] < _INDISPENSABLE:
                    moves[model[:i] + model[i + 1 :]] = model
        room = len(moves) + _MOVES * width
        while queue and len(moves) < room:
            _, child, parent = heappop(queue)
            if child not in fits:
                moves.setdefault(child, parent)
        scorer.fit(moves)
        better = any(fits[model].score > scores.max() + 1e-7 for model in moves)
        failures = 0 if better else failures + 1
    return opened


def _largest(values: Array, count: int) -> list[int]:
    """Return where the largest finite values are. Rounding keeps ties in a fixed order."""
    values = values.round(7)
    cut = np.partition(values, -count)[-count] if len(values) > count else -np.inf
    top: NDArray[np.intp] = np.flatnonzero((values >= cut) & (values > -np.inf))
    return top[np.argsort(-values[top], kind="stable")[:count]].tolist()


def tally(scorer: Scorer, opened: dict[Model, Array]) -> tuple[float, Array]:
    """Return the log mass of all the models seen, and the share of it that holds each variable.

    A fitted model counts at its score. An addition that was only screened counts at its
    estimate, and once, however many opened models lead to it. `opened` is overwritten.
    """
    siblings: dict[Model, list[int]] = defaultdict(list)
    for model in scorer.fits:
        for i, j in enumerate(model):
            rest = model[:i] + model[i + 1 :]
            if rest in opened:
                opened[rest][j] = -np.inf
            if model in opened:  # rest + j + k is counted from rest + k, which was fitted first
                opened[model][siblings[rest]] = -np.inf
                siblings[rest].append(j)
    scores = [fit.score for fit in scorer.fits.values()]
    top = max(scores + [estimates.max(initial=-np.inf) for estimates in opened.values()])
    total, inclusion = 0.0, np.zeros(len(scorer.variables))
    for model, mass in zip(scorer.fits, np.exp(np.subtract(scores, top)), strict=True):
        if model in opened:
            additions = np.exp(opened[model] - top)
            inclusion += additions
            mass += additions.sum()
        inclusion[list(model)] += mass
        total += mass
    return top + np.log(total), inclusion / total
