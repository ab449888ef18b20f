r"""What the chain samples, and where it stands.

.. math:: \eta = \sum_l s_l\, b_l\, a_l + \sum_{j \in \gamma} \beta_j x_j, \qquad
    b_l \sim N(0, I), \qquad \beta_j \sim N(0, (\nu_1 - \nu_0) I).

The rows :math:`a_l` are in every model: the intercept, the covariates, and the principal components
of X. The components have the scale :math:`s_l = \sqrt{\nu_0}`, and so carry the spike's share of
all p coefficients, the *background*. With K classes, every coefficient and every sample's
:math:`\eta` has D = K - 1 entries.
"""

from typing import NamedTuple

from emvs_lib._inputs import Array
from emvs_lib._mcmc.proposals import Index, Urn


class Labels(NamedTuple):
    """The outcome, in the form that `likelihood.evaluate` reads."""

    y: Index  # (n,): the classes, coded from 0
    table: Array  # from `likelihood.tabulate`


class Target(NamedTuple):
    """The posterior. A *level* is the position of a spike variance in its grid of L."""

    labels: Labels
    contrasts: Array | None  # (K, D): from η to each class's linear predictor, if K > 2
    variables: Array  # (p, n): the x_j
    shared: Array  # (r, n): the a_l
    lengths: Array  # (r,): their squared lengths
    scales: Array  # (L, r): the s_l at each level
    n_shared: Index  # (L,): how many of them are not zero; those come first
    slab: Array  # (L,): nu1 - nu0
    log_spike: Array  # (L,): the log prior of each level
    log_prior: Array  # (p + 1,): of one model of each size, before its members' weights
    log_weight: Array  # (p,)


class Tuning(NamedTuple):
    """Choices that change how fast the chain mixes, but not what it samples."""

    urn: Urn
    n_jumps: int  # in a sweep
    curvature: Array  # (L,): a sample's typical curvature of the loss
    step: Array  # (L,): the length of a leapfrog step


class State(NamedTuple):
    """The arrays of a chain, which the moves change in place. Its level and size k go beside it."""

    members: Index  # (p,): the first k are the model
    beta: Array  # (p, D): their coefficients, slot by slot
    b: Array  # (r, D)
    eta: Array  # (D, n)
