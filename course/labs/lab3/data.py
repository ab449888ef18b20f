"""Lab 3's two studies, and their answers by scikit-learn's own cross-validation."""

from typing import Any

import numpy as np
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from emvs_lib import emvs_path, simulate

NU0, SHUFFLES = 10, 19


def _genes(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.flatnonzero(emvs_path(X, y, NU0, b=1).selected[0])


def _model(columns: int) -> Any:
    return make_pipeline(StandardScaler(), LogisticRegression()) if columns else DummyClassifier()


def _fixed(X: np.ndarray, y: np.ndarray, fold: np.ndarray) -> float:
    """Return the cross-validated accuracy of all the columns of `X`."""
    predicted = cross_val_predict(_model(X.shape[1]), X, y, cv=PredefinedSplit(fold))
    return float(np.mean(predicted == y))


def _honest(X: np.ndarray, y: np.ndarray, fold: np.ndarray) -> float:
    right = 0
    for train, test in PredefinedSplit(fold).split():
        Z = X[:, _genes(X[train], y[train])]
        right += np.sum(_model(Z.shape[1]).fit(Z[train], y[train]).predict(Z[test]) == y[test])
    return float(right / len(y))


def _draw(rng: np.random.Generator) -> tuple[dict[str, Any], dict[str, Any]]:
    n, p = 60, 500
    y = rng.permutation(np.arange(n) < rng.integers(22, 28)).astype(int)
    fold = np.empty(n, dtype=int)
    fold[np.argsort(y, kind="stable")] = np.arange(n) % 4  # stratified
    shuffles = np.empty((SHUFFLES, n), dtype=int)
    for order in shuffles:  # shuffle within each fold, which keeps it stratified
        for k in range(4):
            order[fold == k] = rng.permutation(np.flatnonzero(fold == k))

    data, report = {"y": y, "fold": fold, "shuffles": shuffles}, {}
    real = str(rng.choice(["A", "B"]))
    for name in "AB":
        X = data[name] = simulate.independent(n, p, random_state=rng)
        if name == real:
            X[:, rng.choice(p, 4, replace=False)] += 1.8 * y[:, None]
        genes, honest = _genes(X, y), _honest(X, y, fold)
        null = np.array([_honest(X, y[order], fold) for order in shuffles])
        report[name] = {
            "genes": len(genes),
            "leaky": _fixed(X[:, genes], y, fold),
            "honest": honest,
            "all genes": _fixed(X, y, fold),
            "baseline": _fixed(X[:, :0], y, fold),
            "p-value": float((1 + np.sum(null >= honest)) / (1 + SHUFFLES)),
        }
    return data, {"report": report, "real": real}


def make(rng: np.random.Generator) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arrays that students get, and the answers that they do not.

    The verdict is marked, so the evidence must not be in doubt. The studies are drawn again until
    the real one alone beats every shuffle, and the noise has the longer list.
    """
    while True:
        data, answers = _draw(rng)
        real, noise = (answers["report"][k] for k in ("AB" if answers["real"] == "A" else "BA"))
        clear = real["p-value"] <= 0.05 < noise["p-value"] and real["honest"] > noise["honest"]
        if clear and noise["genes"] > real["genes"]:
            return data, answers
