r"""The classifier's logit posterior, by a sampler of another kind. It shares no code with it.

Logistic noise is, very nearly, a mixture of normals with variances :math:`s_c^2`. Given each
sample's component, the latents whose signs are the labels are :math:`z \sim N(0, \Sigma)`, with

.. math:: \Sigma = \operatorname{diag}(s_{c_i}^2) + 100 \kappa 1 1^\top + \nu_0 X X^\top
    + (\nu_1 - \nu_0) X_\gamma X_\gamma^\top.

No coefficient is ever drawn. Each latent is redrawn with its component, given the others. The model
and the spike move by Metropolis steps with the length of z integrated out, which leaves the density
:math:`\det(\Sigma)^{-1/2} (z^\top \Sigma^{-1} z)^{-n/2}`, and then that length is redrawn.
"""

import math

import numpy as np
from numba import njit
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import linalg, optimize, special

Array = NDArray[np.float64]
Index = NDArray[np.int64]

KAPPA = np.pi**2 / 3
CYCLES = 4  # of latents and model moves, between fresh inverses of Σ
MOVES = 60  # in a cycle


def normal_mixture() -> tuple[Array, Array]:
    """Return the variances and weights of normals that add up to the logistic distribution."""
    scales, x = np.geomspace(0.8, 4.4, 8), np.linspace(-16, 0, 400)
    relative = special.ndtr(x[:, None] / scales) / special.expit(x)[:, None]
    weights = optimize.nnls(relative, np.ones(len(x)))[0]
    return scales**2, weights / weights.sum()


@njit(fastmath=True)
def _add_outer(P: Array, factor: float, u: Array) -> None:
    for a in range(len(u)):
        scaled = factor * u[a]
        for b in range(len(u)):
            P[a, b] += scaled * u[b]


@njit
def _normal_above(low: float, rng: Generator) -> float:
    """Draw a standard normal above `low`, by rejection from a normal or an exponential."""
    while True:
        x = rng.standard_normal() if low < 0.5 else low + rng.standard_exponential() / low
        if x > low and (low < 0.5 or rng.standard_exponential() > (x - low) ** 2 / 2):
            return x


@njit
def _redraw_latents(
    P: Array, z: Array, noise: Array, sign: Array, variances: Array, weights: Array, rng: Generator
) -> None:
    """Redraw each latent and its noise variance, keeping P the inverse of Σ."""
    cumulative = np.empty(len(weights))
    for i in range(len(z)):
        mean, rest = z[i] - np.dot(P[i], z) / P[i, i], 1 / P[i, i] - noise[i]
        total = 0.0
        for c in range(len(weights)):
            total += weights[c] * math.erfc(-sign[i] * mean / math.sqrt(2 * (rest + variances[c])))
            cumulative[c] = total
        c, ticket = 0, total * rng.random()
        while cumulative[c] < ticket:
            c += 1
        sd, change = math.sqrt(rest + variances[c]), variances[c] - noise[i]
        z[i] = mean + sign[i] * sd * _normal_above(-sign[i] * mean / sd, rng)
        if change:
            _add_outer(P, -change / (1 + change * P[i, i]), P[i].copy())
            noise[i] = variances[c]


@njit
def _move_model(
    P: Array,
    z: Array,
    X: Array,
    members: Index,
    k: int,
    slab: float,
    q: Array,
    candidates: Index,
    rng: Generator,
) -> int:
    """Try an addition, a removal or a swap for each candidate drawn from q. Return the new size."""
    (p, n), square = X.shape, np.dot(z, np.dot(P, z))
    u_out, u_in = np.zeros(n), np.zeros(n)
    for j in candidates:
        kind, slot = rng.random(), int(k * rng.random())
        adds, drops = kind < 2 / 3, kind > 1 / 3
        present = False
        for member in members[:k]:
            present |= member == j
        if (adds and present) or (drops and k == 0):
            continue
        size, ratio, new_square, out, into = k, 1.0, square, 0.0, 0.0
        if drops:
            np.dot(P, X[members[slot]], u_out)
            det = 1 - slab * np.dot(u_out, X[members[slot]])
            out = slab / det
            new_square += out * np.dot(u_out, z) ** 2
            ratio *= q[members[slot]] * (p / 5 - 1 + p - size) / math.sqrt(det)
            size -= 1
        if adds:
            np.dot(P, X[j], u_in)
            overlap = out * np.dot(u_out, X[j])
            for i in range(n):
                u_in[i] += overlap * u_out[i]
            det = 1 + slab * np.dot(u_in, X[j])
            into = slab / det
            new_square -= into * np.dot(u_in, z) ** 2
            size += 1
            ratio /= q[j] * (p / 5 - 1 + p - size) * math.sqrt(det)
        if rng.random() < ratio * (square / new_square) ** (n / 2):
            if drops:
                _add_outer(P, out, u_out)
                members[slot] = members[k - 1]
            if adds:
                _add_outer(P, -into, u_in)
                members[size - 1] = j
            k, square = size, new_square
    length = math.sqrt(np.square(rng.standard_normal(n)).sum() / square)
    for i in range(n):
        z[i] *= length
    return k


def run_chain(Z: Array, y: Index, spikes: dict[float, float], n_sweeps: int, seed: int) -> Array:
    """Return the inclusion frequencies of one chain, for standardized Z and 5 expected variables.

    `spikes` gives each ν0 its prior probability. The first fifth is burn-in, during which the
    proposals learn to favour the variables seen.
    """
    (n, p), X, rng = Z.shape, np.ascontiguousarray(Z.T), np.random.default_rng(seed)
    nu0 = list(spikes)
    mixture, gram, sign = normal_mixture(), Z @ Z.T, 2.0 * y - 1
    z, noise, members, k, level = sign.copy(), np.full(n, KAPPA), np.zeros(p, np.int64), 0, 0

    def density(level: int) -> tuple[float, Array]:
        chosen, spike = X[members[:k]], nu0[level]
        Sigma = np.diag(noise) + 100 * KAPPA + spike * gram + (KAPPA - spike) * chosen.T @ chosen
        root = linalg.lapack.dtrtri(np.linalg.cholesky(Sigma), lower=True)[0]
        log_density = np.log(root.diagonal()).sum() - n * np.log(np.linalg.norm(root @ z))
        return np.log(spikes[spike]) + log_density, root

    visits = np.ones(p)
    for length in (n_sweeps // 10, n_sweeps // 10, n_sweeps - n_sweeps // 5):
        q, visits = (1 / p + visits / visits.sum()) / 2, np.zeros(p)
        cumulative = q.cumsum() / q.sum()
        for _ in range(length // CYCLES):
            here, root = density(level)
            if 0 <= (other := level + 2 * int(rng.random() < 0.5) - 1) < len(nu0):
                there, other_root = density(other)
                if np.log(rng.random()) < there - here:
                    level, root = other, other_root
            P, slab = root.T @ root, KAPPA - nu0[level]
            for candidates in np.searchsorted(cumulative, rng.random((CYCLES, MOVES))):
                k = _move_model(P, z, X, members, k, slab, q, candidates, rng)
                _redraw_latents(P, z, noise, sign, *mixture, rng)
                visits[members[:k]] += 1
    return visits / (length // CYCLES * CYCLES)
