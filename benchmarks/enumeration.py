"""The classifier's posterior on a small problem, by going through every model.

It shares no code with `emvs_lib`. Each model's evidence is an importance-sampling integral over all
its coefficients, from a t distribution at its mode, and θ is integrated out by quadrature.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, linalg, optimize, special, stats

Array = NDArray[np.float64]


class Exact(NamedTuple):
    inclusion: Array
    spikes: Array
    models: dict[tuple[int, ...], float]
    mean: Array


def _integrate(A: Array, y: Any, link: str, C: Array, n_draws: int) -> tuple[float, Array]:
    """Return the log evidence and the posterior mean, for η = A b C' and standard normal b."""
    shape, size = (A.shape[1], C.shape[1]), A.shape[1] * C.shape[1]

    def log_density(b: Array) -> Array:
        eta = A @ b.reshape(-1, *shape) @ C.T
        if len(C) == 1:
            margin = (2 * y - 1) * eta[..., 0]
            logs = special.log_expit(margin) if link == "logit" else special.log_ndtr(margin)
        else:
            logs = eta[:, np.arange(len(y)), y] - np.logaddexp.reduce(eta, axis=2)
        return logs.sum(axis=1) - (b * b).sum(axis=1) / 2 - size * np.log(2 * np.pi) / 2

    def slope(b: Array, step: float = 1e-4) -> Array:
        shifts = step * np.eye(size)
        return (log_density(b - shifts) - log_density(b + shifts)) / (2 * step)

    mode = optimize.minimize(lambda b: -log_density(b[None])[0], np.zeros(size), jac=slope).x
    H = optimize.approx_fprime(mode, slope, 1e-4).reshape(size, size)
    proposal = stats.multivariate_t(mode, 1.2 * np.linalg.inv((H + H.T) / 2), df=6, seed=0)
    half = proposal.rvs(n_draws // 2).reshape(-1, size)
    b = np.r_[half, 2 * mode - half]
    log_ratio = log_density(b) - proposal.logpdf(b)
    mean = special.softmax(log_ratio) @ b
    return special.logsumexp(log_ratio) - np.log(len(b)), C @ mean.reshape(shape).T


def enumerate_posterior(
    Z: Array,
    y: Any,
    *,
    nu0: Sequence[float],
    spike_prior: Any = 1.0,
    link: str = "logit",
    nu1: float | None = None,
    expected_size: float | None = None,
    covariates: Sequence[int] = (),
    prior_weights: Any = None,
    n_draws: int = 4000,
) -> Exact:
    """Return the posterior for standardized `Z`, labels 0, 1, ..., and the classifier's options."""
    y, noise = np.asarray(y, dtype=int), np.pi**2 / 3 if link == "logit" else 1.0
    K, free = y.max() + 1, np.setdiff1d(np.arange(Z.shape[1]), covariates)
    C = np.ones((1, 1)) if K == 2 else linalg.null_space(np.ones((1, K))) / np.sqrt(2)
    p, design = len(free), np.c_[np.ones(len(y)), Z]
    theta_prior = stats.beta(1, p / (expected_size or min(5, p / 2)) - 1)
    w = np.ones(p) if prior_weights is None else np.asarray(prior_weights, dtype=float)[free]

    def prior(gamma: NDArray[np.bool_]) -> float:
        def given(u: Array) -> Array:
            chance = special.expit(
                special.logit(theta_prior.ppf(u))[:, None] + np.log(w / w.mean())
            )
            return np.where(gamma, chance, 1 - chance).prod(axis=1)

        return integrate.fixed_quad(given, 0, 1, n=200)[0]

    gammas = np.array(list(product([False, True], repeat=p)))
    scores, means = np.empty((len(gammas), len(nu0))), []
    for m, gamma in enumerate(gammas):
        for level, spike in enumerate(nu0):
            variance = np.full(design.shape[1], 100 * noise)
            variance[1 + free] = np.where(gamma, nu1 or noise, spike)
            used, mean = variance > 0, np.zeros((len(C), len(variance)))
            scale = np.sqrt(variance[used])
            evidence, b = _integrate(design[:, used] * scale, y, link, C, n_draws)
            scores[m, level], mean[:, used] = evidence + np.log(prior(gamma)), b * scale
            means.append(mean[:, 1:])
    mass = special.softmax(scores + np.log(spike_prior))
    inclusion = np.ones(Z.shape[1])
    inclusion[free] = mass.sum(axis=1) @ gammas
    models = {tuple(free[g].tolist()): m for g, m in zip(gammas, mass.sum(axis=1), strict=True)}
    return Exact(inclusion, mass.sum(axis=0), models, np.tensordot(mass.ravel(), means, 1))
