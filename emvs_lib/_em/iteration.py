"""One iteration of EMVS, for each variant, numbered as in Chapter 8's algorithm.

Arrays have a row for each of m spike variances, which are fitted side by side. The rows never meet,
so read the code as if there were one.
"""

from typing import NamedTuple

from emvs_lib import links, prior
from emvs_lib._inputs import Array
from emvs_lib._solvers.problem import Fit, LabelLoss, Solver, SquaredLoss


class Model(NamedTuple):
    """The labels and the prior: what stays fixed while EM runs."""

    sign: Array  # (n,): the labels, as -1 and 1
    link: str
    variant: str
    nu0: Array  # (m, 1)
    nu1: float
    a: float
    b: float
    temperature: float


class State(NamedTuple):
    """What EM estimates."""

    fit: Fit  # β, the intercept and η
    theta: Array  # (m, 1)
    sigma: Array  # (m, 1)


def map_iteration(now: State, model: Model, solver: Solver) -> State:
    """Climb the posterior by one step of a true EM."""
    beta, nu0, nu1 = now.fit.beta, model.nu0, model.nu1

    # 1. E-step: the slab's probabilities, and the penalties they imply.
    p_star = prior.inclusion_probability(beta, now.theta, nu0, nu1, temperature=model.temperature)
    d_star = prior.expected_precision(p_star, nu0, nu1)

    # 2. β-step: a ridge regression, with those penalties.
    loss = LabelLoss(model.sign, model.link)
    fit = solver.minimize(loss, d_star, guess=now.fit)

    # 3. θ-step.
    theta = prior.update_theta(p_star, model.a, model.b)
    return State(fit, theta[:, None], now.sigma)


def published_iteration(now: State, model: Model, solver: Solver) -> State:
    """Take one step of the iteration behind the paper's tables."""
    beta, theta, sigma = now.fit.beta, now.theta, now.sigma
    n, nu0, nu1 = len(model.sign), model.nu0, model.nu1

    # 1. E-step: as for map, but with the scale σ.
    p_star = prior.inclusion_probability(
        beta, theta, nu0, nu1, sigma=sigma, temperature=model.temperature
    )
    d_star = prior.expected_precision(p_star, nu0, nu1)

    if model.link == "logit":
        # 2. β-step on the mean loss, which is n times the penalty.
        loss = LabelLoss(model.sign, "logit")
        fit = solver.minimize(loss, n * d_star, guess=now.fit)
        # Then the σ-step.
        sigma = prior.update_sigma(fit.beta, d_star, n=n)[:, None]
    else:
        # 2. β-step: one ridge fit to the imputed responses.
        z_star = links.latent_mean(now.fit.eta, model.sign)
        fit = solver.minimize(SquaredLoss(z_star), d_star, guess=now.fit)

    # 3. θ-step.
    theta = prior.update_theta(p_star, model.a, model.b)
    return State(fit, theta[:, None], sigma)


def inclusion(state: State, model: Model) -> Array:
    """Return the untempered p* at `state`. A variable is selected where it exceeds one half."""
    beta = state.fit.beta
    return prior.inclusion_probability(beta, state.theta, model.nu0, model.nu1, sigma=state.sigma)
