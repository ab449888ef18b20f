"""The record of every iterate, for ``emvs_path(..., history=True)``."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emvs_lib import prior
from emvs_lib._em.iteration import Model, State, effect, inclusion
from emvs_lib._inputs import Array


class History(NamedTuple):
    r"""The iterates of one fit. Entry 0 of each array is the start; entry k follows iteration k.

    Attributes
    ----------
    coef, inclusion : ndarray of shape (n_iter + 1, p)
        The coefficients, and the untempered :math:`p_j^*` at that iterate. With K > 2 classes,
        `coef` and `intercept` have a second axis of length K.
    intercept, theta, sigma, n_selected : ndarray of shape (n_iter + 1,)
    change : ndarray of shape (n_iter + 1,)
        What the stopping rule compares with `tol`. NaN at the start.
    log_posterior : ndarray of shape (n_iter + 1,)
        The log of likelihood times prior, with :math:`\gamma` summed out.
    gap : ndarray of shape (n_iter + 1,)
        The duality gap that SDCA left, for the summed loss. NaN at the start and for the exact
        solver.
    """

    coef: Array
    inclusion: Array
    intercept: Array
    theta: Array
    sigma: Array
    n_selected: NDArray[np.int64]
    change: Array
    log_posterior: Array
    gap: Array


def snapshot(state: State, model: Model, change: Array) -> History:
    """Describe one iterate, with a row for each fit of a batch."""
    p_star = inclusion(state, model)
    return History(
        coef=state.fit.beta,
        inclusion=p_star,
        intercept=state.fit.intercept[..., 0],
        theta=state.theta[:, 0],
        sigma=state.sigma[:, 0],
        n_selected=(p_star > 0.5).sum(axis=1),
        change=change,
        log_posterior=log_posterior(state, model),
        gap=state.fit.gap,
    )


def join(snapshots: list[History]) -> History:
    """Stack the snapshots of one fit."""
    return History(*map(np.array, zip(*snapshots, strict=True)))


def log_posterior(state: State, model: Model) -> Array:
    """Return the stated model's log posterior, up to the constant log P(y)."""
    beta, sigma, rate = effect(state.fit.beta), state.sigma, model.rate
    height = rate.log_prior_of_effects(state.theta) - model.loss.total(state.fit.eta)
    height += prior.log_prior(
        beta / sigma,
        state.theta[:, :1],
        model.nu0,
        model.nu1,
        a=rate.a,
        b=rate.b,
        dof=model.dof,
        shift=rate.shift(state.theta),
    )
    if (model.variant, model.link) == ("published", "logit"):  # the only iteration that fits σ
        from scipy.stats import invgamma  # slow to import

        nu, lam = prior._NU, prior._LAM
        height -= beta.shape[1] * np.log(sigma[:, 0])
        height += invgamma.logpdf(sigma[:, 0] ** 2, nu / 2, scale=nu * lam / 2)
    return height
