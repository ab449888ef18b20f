r"""The ridge regression of the latents on a model, updated as variables come and go.

Given :math:`z`, the model's coefficients are :math:`N(\mu, V)`, with

.. math:: V = (X_\gamma^\top X_\gamma + I/\nu_1)^{-1}, \qquad \mu = V X_\gamma^\top z.

Bordering :math:`V` adds a variable, and conditioning on a zero drops one, each in :math:`O(k^2)`
once the inner products are known. The tests hold the chains to exact enumeration.
"""

from typing import NamedTuple

from emvs_lib._inputs import Array
from emvs_lib._mcmc import compiled_part
from emvs_lib._mcmc.proposals import Index, dot


class Regression(NamedTuple):
    """Arrays with room for the largest model. A model of size k uses their first k slots."""

    members: Index
    V: Array
    mu: Array
    g: Array  # the members' inner products with the last column that was regressed
    u: Array  # V g


@compiled_part
def regress(Xt: Array, column: Array, fit: Regression, k: int) -> None:
    """Set g and u for a column, whose ridge coefficients on the members are then u."""
    members, V, _, g, u = fit
    for slot in range(k):
        g[slot] = dot(Xt[members[slot]], column, len(column))
    for slot in range(k):
        u[slot] = dot(V[slot], g, k)


@compiled_part
def precision(Xt: Array, j: int, nu1: float, fit: Regression, k: int) -> float:
    """Regress variable j, and return the precision that its coefficient would have in the model."""
    x = Xt[j]
    regress(Xt, x, fit, k)
    unexplained = dot(x, x, len(x)) - dot(fit.g, fit.u, k)
    return max(unexplained, 0.0) + 1 / nu1


@compiled_part
def add(j: int, h: float, pull: float, fit: Regression, k: int) -> None:
    """Put the variable just regressed in slot k, with precision h and mean pull/h."""
    members, V, mu, _, u = fit
    for row in range(k):
        ratio = u[row] / h
        for column in range(k):
            V[row, column] += ratio * u[column]
        V[row, k] = V[k, row] = -ratio
        mu[row] -= ratio * pull
    members[k], V[k, k], mu[k] = j, 1 / h, pull / h


@compiled_part
def drop(slot: int, fit: Regression, k: int) -> None:
    """Condition on a zero coefficient in `slot`, and move the last member there."""
    members, V, mu, _, _ = fit
    for row in range(k):
        if row != slot:
            ratio = V[row, slot] / V[slot, slot]
            for column in range(k):
                V[row, column] -= ratio * V[slot, column]
            mu[row] -= ratio * mu[slot]
    for column in range(k):
        V[slot, column] = V[k - 1, column]
    for row in range(k):
        V[row, slot] = V[row, k - 1]
    members[slot], mu[slot] = members[k - 1], mu[k - 1]


@compiled_part
def rebuild(Xt: Array, nu1: float, fit: Regression, k: int) -> None:
    """Compute V afresh, so that rounding errors cannot pile up."""
    for slot in range(k):
        j = fit.members[slot]
        add(j, precision(Xt, j, nu1, fit, slot), 0.0, fit, slot)
