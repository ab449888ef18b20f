r"""Project a model average onto a few variables (Chapter 18).

The average's fitted probabilities :math:`t_{ic}` take the place of the labels. A panel minimizes

.. math:: -\sum_i \sum_c t_{ic} \log P(c \mid \eta_i) + \tfrac{\lambda}{2} \sum_j \beta_j^2,

which, but for the penalty and a constant, is its Kullback–Leibler divergence from the average. Its
variables join one at a time, each being the one that a Newton step says would lower this most.
They are chosen under a larger :math:`\lambda` than they are fitted with.
"""

from collections.abc import Iterator

import numpy as np

from emvs_lib._average.laplace import Model, Scorer
from emvs_lib._average.outcome import Shares
from emvs_lib._average.problem import FIXED_SCALE
from emvs_lib._inputs import Array

# λ, on standardized variables. Choosing among thousands overfits more than fitting a few does.
CHOOSING_RIDGE, RIDGE = 8.0, 1.0


def project(targets: Array, fixed: Array, variables: Array) -> Iterator[tuple[Model, Array, Array]]:
    """Yield ever larger panels, from none of the variables to all, given `targets` (K, n).

    Each comes as its variables in order of entry, then its coefficients for the fixed terms (D, f)
    and for those variables (D, k).
    """
    p, f, scale = len(variables), len(fixed), FIXED_SCALE["logit"]
    no_prior = np.zeros(p + 1), np.zeros(p)
    chooser = Scorer(Shares(targets), variables, scale * fixed, 1 / CHOOSING_RIDGE, *no_prior)
    fitter = Scorer(Shares(targets), variables, scale * fixed, 1 / RIDGE, *no_prior)
    panel: Model = ()
    for _ in range(p + 1):
        fitter.fit({panel: panel[:-1]})
        mode = fitter.fits[panel].mode
        yield panel, scale * mode[:, :f], mode[:, f:] / np.sqrt(RIDGE)
        if len(panel) < p:
            chooser.fit({panel: panel[:-1]})
            gain, _ = chooser.additions(panel)
            panel = (*panel, int(gain.round(9).argmax()))
