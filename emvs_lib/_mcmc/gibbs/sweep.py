"""One sweep of Chapter 9's sampler, and its steps."""

import math

import numpy as np
from numba import njit
from numpy.random import Generator

from emvs_lib._inputs import Array
from emvs_lib._mcmc import compiled_part
from emvs_lib._mcmc.gibbs.moves import Sampler, move_model
from emvs_lib._mcmc.gibbs.regression import Regression, regress
from emvs_lib._mcmc.proposals import dot


@compiled_part
def sweep(
    sampler: Sampler, nu1: float, fit: Regression, k: int, beta: Array, beta0: float, rng: Generator
) -> tuple[int, float, int]:
    """Update `fit` and `beta` in place. Return the size, the intercept and the moves accepted."""
    # 1. The latents, given the coefficients.
    z = _linear_predictor(sampler, fit, k, beta, beta0)
    for i, sign in enumerate(sampler.sign):
        z[i] = sign * positive_normal(sign * z[i], rng)
    _fit_latents(sampler, z, fit, k)

    # 2. Their common scale, and 3. the model, both with the coefficients integrated out.
    if not sampler.plain:
        _rescale(sampler, z, nu1, fit, k, rng)
    k, accepted = move_model(sampler, z, nu1, fit, k, rng)

    # 4. The coefficients, given the latents and the model.
    beta0 = _draw_coefficients(sampler, z, nu1, fit, k, beta, rng)
    return k, beta0, accepted


@njit(cache=True)
def positive_normal(mean: float, rng: Generator) -> float:
    """Draw from N(mean, 1) restricted to positive values, however far away those are."""
    if not math.isfinite(mean):
        raise FloatingPointError("The sampler's scores overflowed. Standardize X, or lower nu1.")
    while mean > 0:
        draw = mean + rng.standard_normal()
        if draw > 0:
            return draw
    peak = 2 / (math.hypot(mean, 2) - mean)  # the best exponential envelope has this mean
    while True:
        draw = peak * rng.standard_exponential()
        if (draw - peak) ** 2 < 2 * rng.standard_exponential():
            return draw


@compiled_part
def _linear_predictor(
    sampler: Sampler, fit: Regression, k: int, beta: Array, beta0: float
) -> Array:
    eta = np.full(len(sampler.sign), beta0)
    for slot in range(k):
        x = sampler.Xt[fit.members[slot]]
        for i in range(len(eta)):
            eta[i] += beta[slot] * x[i]
    return eta


@compiled_part
def _fit_latents(sampler: Sampler, z: Array, fit: Regression, k: int) -> None:
    """Set μ for new latents."""
    regress(sampler.Xt, z, fit, k)
    for slot in range(k):
        fit.mu[slot] = fit.u[slot]


@compiled_part
def _rescale(
    sampler: Sampler, z: Array, nu1: float, fit: Regression, k: int, rng: Generator
) -> None:
    """Stretch z so that its penalized sum of squares is a fresh chi-squared draw."""
    n, mu = len(z), fit.mu
    residual = z - _linear_predictor(sampler, fit, k, mu, sampler.intercept * z.sum() / n)
    squares = dot(residual, residual, n) + dot(mu, mu, k) / nu1
    stretch = math.sqrt(rng.chisquare(n) / squares)
    for i in range(n):  # numba compiles these loops sooner than it does array arithmetic
        z[i] *= stretch
    for slot in range(k):
        mu[slot] *= stretch


@compiled_part
def _draw_coefficients(
    sampler: Sampler, z: Array, nu1: float, fit: Regression, k: int, beta: Array, rng: Generator
) -> float:
    """Draw `beta` from N(μ, V), as a ridge fit to perturbed data. Return the intercept."""
    n = len(z)
    for i in range(n):
        z[i] += rng.standard_normal()
    for slot in range(k):
        prior_noise = rng.standard_normal() / math.sqrt(nu1)
        fit.g[slot] = dot(sampler.Xt[fit.members[slot]], z, n) + prior_noise
    for slot in range(k):
        beta[slot] = dot(fit.V[slot], fit.g, k)
    return sampler.intercept * z.sum() / n
