"""Tune the sampler between its rounds. Nothing here changes the posterior that it samples."""

from dataclasses import dataclass, field

import numpy as np

from emvs_lib._inputs import Array
from emvs_lib._mcmc.jump.state import Tuning
from emvs_lib._mcmc.proposals import Index, Urn

_FIRST_STEP = 0.3
_ACCEPTANCE = 0.85  # of glides; a little above the usual aim, since sliding ones are longer
_LEADING = 0.2  # the inclusion above which a variable's look-alikes get tickets too
_LOOK_ALIKES = 30
_MOST_LEADERS = 100
_JUMPS = 60  # in a sweep: they then take about as long as its glides
_FOCUS = 1.5  # above 1, this spends more on the leaders, whose errors are the largest


@dataclass
class Tuner:
    """The step lengths so far, and the look-alikes of the variables that have led."""

    variables: Array
    curvature: Array
    guess: Array  # the search's inclusion probabilities
    step: Array = field(init=False)
    look_alikes: dict[int, tuple[Index, Array]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.step = np.full(len(self.curvature), _FIRST_STEP)

    def adapt_steps(self, glides: Index) -> None:
        """Lengthen the steps where too many glides were accepted, and shorten them elsewhere."""
        tried = glides.sum(axis=1)
        excess = glides[:, 1] - _ACCEPTANCE * tried
        self.step = np.minimum(self.step * np.exp(1.5 * excess / (tried + 10)), 1)

    def tuning(self, inclusion: Array) -> Tuning:
        """Return a tuning whose urn favours the likely variables, and their look-alikes."""
        p = len(inclusion)
        likely = (3 * inclusion + self.guess) / 4
        odds = np.minimum(likely / (1.001 - likely), 1)
        promise = odds**_FOCUS
        leaders = [j for j in np.argsort(-likely)[:_MOST_LEADERS].tolist() if likely[j] > _LEADING]
        self._find_look_alikes([j for j in leaders if j not in self.look_alikes])
        for j in leaders:
            others, correlation = self.look_alikes[j]
            promise[others] += (_LEADING * correlation**8) ** _FOCUS
        # One ticket each, and up to three times as many again to share out.
        extra = 3 * p * promise / max(promise.sum(), 0.03)
        urn = Urn.filled(1 + extra.astype(np.int64))
        return Tuning(urn, min(_JUMPS, 3 * p), self.curvature, self.step)

    def _find_look_alikes(self, leaders: list[int]) -> None:
        n = self.variables.shape[1]
        correlations = self.variables[leaders] @ self.variables.T / (n - 1)
        for j, correlation in zip(leaders, correlations, strict=True):
            others = np.argsort(-np.abs(correlation))[1 : 1 + _LOOK_ALIKES]
            self.look_alikes[j] = others, correlation[others]
