"""EMVSPanel."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from emvs_lib import EMVSClassifier, EMVSPanel, simulate

pytestmark = pytest.mark.filterwarnings("error")


def study(n=120, p=40, K=2):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(simulate.ar1(n, p, random_state=rng)).add_prefix("g")
    eta = np.outer(X["g0"], np.linspace(-1.5, 1.5, K)) + np.outer(X["g20"], 2 * np.eye(K)[1])
    return X, (eta + rng.gumbel(size=(n, K))).argmax(axis=1)


@pytest.mark.slow
def test_scikit_learn_checks():
    warnings.filterwarnings("ignore", "size is 5, but only")
    results = check_estimator(EMVSPanel(), on_skip=None, on_fail=None)
    assert len(results) > 50
    assert [result["check_name"] for result in results if result["status"] == "failed"] == []


def test_a_panel_is_the_projection_and_grows_by_the_best_variable():
    X, y = study()
    Z, t = stats.zscore(X.to_numpy(), ddof=1), EMVSClassifier().fit(X, y).predict_proba(X)

    def projection(columns, ridge=8):
        def objective(b):
            eta = b[0] + Z[:, columns] @ b[1:]
            return -(t * special.log_expit(np.c_[-eta, eta])).sum() + ridge * b[1:] @ b[1:] / 2

        return optimize.minimize(objective, np.zeros(1 + len(columns)))

    order = []
    for _ in range(2):
        order.append(min(set(range(40)) - set(order), key=lambda j: projection([*order, j]).fun))
    panel = EMVSPanel(2).fit(Z, y)
    assert panel.summary().index.tolist() == order == [0, 20]
    ours = np.r_[panel.intercept_, panel.coef_[0, order]]
    np.testing.assert_allclose(ours, projection(order, ridge=1).x, atol=0.005)


@pytest.mark.parametrize("K", [2, 3])
def test_the_printed_formula_is_the_prediction(K):
    X, y = study(K=K)
    X = 10 * X + 3
    panel = pickle.loads(pickle.dumps(EMVSPanel(3).fit(X, y)))
    table = panel.summary()
    assert set(table.index[:2]) == {"g0", "g20"} and panel.get_support().sum() == panel.size_ == 3
    assert not panel.coef_[:, ~panel.get_support()].any()
    rows = [line.split() for line in str(panel).splitlines()[-5:-1]]
    assert [row[0] for row in rows] == ["(intercept)", *table.index]
    eta = np.c_[np.ones(120), X[table.index]] @ np.array([row[1:] for row in rows], dtype=float)
    by_hand = special.softmax(np.c_[0 * eta, eta] if K == 2 else eta, axis=1)
    np.testing.assert_allclose(panel.predict_proba(X), by_hand, atol=1e-3)


def test_covariates_stay_and_duplicates_count_once():
    X, y = study()
    panel = EMVSPanel(2, covariates=["g7"]).fit(X.assign(twin=1 - 2 * X["g0"], flat=1.0), y)
    plain = EMVSPanel(2, covariates=["g7"]).fit(X, y)
    assert panel.get_support().sum() == 3 and panel.summary().index[0] == "g7"
    assert panel.summary().index.tolist() == ["g7", "g0", "g20"]
    np.testing.assert_allclose(panel.summary(), plain.summary(), atol=1e-8)


def test_weights_break_a_tie():
    X, y = study()
    X["like"] = X["g0"] + 0.05 * np.random.default_rng(1).standard_normal(120)
    for favoured in "g0", "like":
        weights = pd.Series(1.0, X.columns).mask(X.columns == favoured, 100)
        assert EMVSPanel(1, prior_weights=weights).fit(X, y).summary().index.tolist() == [favoured]


def test_the_size_is_chosen_on_samples_that_no_stage_saw():
    X, y = study(200)
    folds = KFold(3)
    panel = EMVSPanel(None, max_size=4, cv=folds).fit(X, y)
    assert panel.size_ in (2, 3) and list(panel.losses_.index) == [0, 1, 2, 3, 4]
    loss, excess = panel.losses_.loc[3, ["loss", "excess"]]
    for model, ours in (EMVSPanel(3), loss), (EMVSClassifier(method="search"), loss - excess):
        held_out = cross_val_predict(model, X, y, cv=folds, method="predict_proba")
        assert ours == pytest.approx(log_loss(y, held_out))
    assert EMVSPanel(None, max_size=4).fit(X, np.arange(200) % 2).size_ == 0
    assert "limit" in str(EMVSPanel(None, max_size=1).fit(X, y))
    assert "limit" not in str(panel)


def test_in_a_pipeline():
    X, y = study()
    pipeline = make_pipeline(StandardScaler(), EMVSPanel(2)).set_output(transform="pandas")
    assert cross_val_score(pipeline, X, y, cv=3).mean() > 0.75
    assert list(pipeline.fit(X, y).transform(X)) == ["g0", "g20"]


def test_bad_sizes_and_folds():
    X, y = study(30, 21)
    with pytest.warns(UserWarning, match="size is 5, but only 2"):
        assert EMVSPanel().fit(X[["g0", "g1"]], y).size_ == 2
    for options in {"size": -1}, {"size": 2.5}, {"max_size": 0}, {"cv": 1, "size": None}:
        with pytest.raises(ValueError, match=next(iter(options))):
            EMVSPanel(**options).fit(X, y)
    with pytest.raises(ValueError, match="Class 2 has 1 sample"):
        EMVSPanel(None).fit(X, np.r_[2, y[1:]])
    assert EMVSPanel(None, max_size=2).fit(X, np.r_[2, 2, y[2:]]).coef_.shape == (3, 21)


@pytest.mark.parametrize("model", [EMVSPanel(2), EMVSClassifier(method="search")], ids=repr)
def test_samples_and_columns_keep_their_identity(model):
    polars = pytest.importorskip("polars")
    X, y = study()
    labels = pd.DataFrame({"y": y})
    with pytest.raises(ValueError, match="different orders"):
        model.fit(X, labels[::-1])
    frame = polars.DataFrame(X.to_dict("list"))
    assert model.fit(frame, y).get_feature_names_out().tolist() == ["g0", "g20"]
    for method in model.predict, model.transform:
        for reordered in frame[frame.columns[::-1]], X.iloc[:, ::-1]:
            with pytest.raises(ValueError, match="order differs"):
                method(reordered)
    with pytest.raises(ValueError, match="different orders"):
        model.score(X, labels["y"][::-1])
    with pytest.warns(UserWarning, match="raw counts"):
        model.fit(np.exp(X + 4).round(), y)
