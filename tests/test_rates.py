"""Prior weights, and groups that share an inclusion rate."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from emvs_lib import emvs_path, plots, simulate
from emvs_lib._em.rates import choose_rate


def study(n=60, p=40, seed=0):
    X = stats.zscore(simulate.independent(n, p, random_state=seed), ddof=1)
    y = simulate.response(X[:, :2], [2.5, -2], random_state=seed + 100)
    return pd.DataFrame(X).add_prefix("g"), y


def fit(X, y, nu0=0.02, **options):
    return emvs_path(X, y, nu0, variant="map", **options)


@pytest.mark.parametrize("n_groups", [0, 3, 40])
@pytest.mark.parametrize(("a", "b"), [(1, 1), (1, 30), (3, 5)])
def test_the_theta_step_maximizes_q2(a, b, n_groups):
    rng = np.random.default_rng(0)
    p_star, w = rng.beta(0.2, 1, 30), rng.lognormal(size=30)
    Z = 1.0 * (rng.random((30, n_groups)) < 0.3)

    def minus_q2(x):
        rates = special.expit(x[0] + np.log(w / w.mean()) + Z @ x[1:])
        q2 = p_star @ np.log(rates) + (1 - p_star) @ np.log1p(-rates) - x[1:] @ x[1:] / (2 * 3)
        return -q2 - stats.beta.logpdf(special.expit(x[0]), a, b)

    best = optimize.minimize(minus_q2, np.zeros(1 + n_groups)).x
    rate = choose_rate(a, b, w, Z, 3)
    ours = rate.update(p_star[None], rate.start(1))[0]
    assert_allclose(ours, np.r_[special.expit(best[0]), best[1:]], atol=1e-4)


def test_em_ends_at_a_mode_of_the_enumerated_posterior():
    (X, y), w = study(80, 4), np.array([1, 5, 2, 0.1])
    groups, Z = {"A": ["g0", "g1"], "B": [1, 2]}, np.array([[1, 0], [1, 1], [0, 1], [0, 0]])
    path = fit(X, y, a=2, b=3, prior_weights=w, groups=groups, history=True)
    models = np.array(list(itertools.product([0, 1], repeat=4)))

    def height(psi):
        intercept, beta, theta, u = np.split(psi, [1, 5, 6])
        odds = w / w.mean() * np.exp(Z @ u) * theta / (1 - theta)
        joint = stats.norm.logpdf(beta, scale=np.sqrt(np.where(models, 10, 0.02)))
        joint += stats.bernoulli.logpmf(models, odds / (1 + odds))
        likelihood = stats.bernoulli.logpmf(y, special.expit(intercept + X.to_numpy() @ beta)).sum()
        top = stats.beta.logpdf(theta[0], 2, 3) + stats.norm.logpdf(u, scale=2).sum()
        return likelihood + special.logsumexp(joint.sum(axis=1)) + top

    end = np.r_[path.intercept, path.coef[0], path.theta, np.log(path.group_odds.loc[0])]
    assert_allclose(path.history[0].log_posterior[-1], height(end))
    assert_allclose(optimize.approx_fprime(end, height), 0, atol=1e-4)
    assert path.group_odds["A"][0] > 1


@pytest.mark.parametrize("seed", range(6))
def test_em_climbs_with_any_link_classes_and_batch(seed):
    (X, y), rng = study(seed=seed), np.random.default_rng(seed)
    options = [{}, {"link": "probit", "warm_start": False}, {}][seed % 3]
    y = y + (X["g2"] > 0.5) * (seed % 3 == 2)
    groups = {g: rng.choice(40, 8) for g in range(seed)}
    w = rng.lognormal(0, 2, 40)
    path = fit(X, y, [0.003, 0.02, 2], prior_weights=w, groups=groups, history=True, **options)
    assert path.converged.all()
    assert all(np.diff(history.log_posterior).min() > -1e-8 for history in path.history)
    assert_array_equal(path.selected, path.length > path.threshold)


def test_only_the_ratios_of_the_weights_matter():
    (X, y), w = study(), np.arange(1.0, 41)
    assert_array_equal(fit(X, y, prior_weights=np.full(40, 7)).coef, fit(X, y).coef)
    assert_allclose(fit(X, y, prior_weights=1e306 * w).coef, fit(X, y, prior_weights=w).coef)
    nearly_equal = fit(X, y, prior_weights=1 + 1e-9 * w)
    assert_allclose(nearly_equal.inclusion, fit(X, y).inclusion, atol=1e-6)


def test_a_weight_decides_between_twins_and_is_matched_by_name():
    X, y = study()
    X["twin"] = X["g0"]
    for favoured, other in ("g0", "twin"), ("twin", "g0"):
        w = pd.Series(1.0, X.columns[::-1]).mask(X.columns[::-1] == other, 1e-12)
        path = fit(X, y, [0.02, 0.05], prior_weights=w)
        assert {favoured, other} & set(path.summary().index) == {favoured}
    assert_allclose(plots.regularization(path).lines[0].get_ydata(), path.threshold.min(axis=1))


def test_groups_without_variance_change_nothing():
    X, y = study()
    groups = X.columns.groupby(np.arange(40) // 10)
    tight = fit(X, y, groups=groups, group_variance=1e-10)
    assert_allclose(tight.inclusion, fit(X, y).inclusion, atol=1e-6)
    assert fit(X, y, groups=groups).group_odds.loc[0].idxmax() == 0


def test_theta_may_reach_either_end():
    X, y = study(200, 2)
    assert fit(X, y, 1e-4, b=1, prior_weights=[1, 2]).theta[0] > 1 - 1e-9
    assert fit(X, y, 1e-4, start="zeros", prior_weights=[1, 2]).theta[0] < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior_weights": np.ones(3)}, "must hold 40 numbers"),
        ({"prior_weights": np.arange(40)}, "positive and finite.*'g0'"),
        ({"prior_weights": {"g0": 2}}, "no weight for columns 'g1'"),
        ({"prior_weights": np.ones(40), "variant": "published"}, "no prior_weights"),
        ({"groups": {"A": [0]}, "variant": "published"}, "no groups"),
        ({"groups": {"A": ["TP53"]}}, "group member 'TP53' is not a column"),
        ({"groups": np.arange(40) // 10}, "groups must be a dict"),
        ({"group_variance": 0}, "group_variance must be"),
    ],
)
def test_bad_priors_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        emvs_path(*study(), 0.02, **{"variant": "map"} | options)
