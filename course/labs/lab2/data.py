"""Lab 2's β-step, and its answers by `emvs_lib.sdca`."""

from typing import Any

import numpy as np

from emvs_lib import sdca, simulate

PASSES, TOLERANCE = 100, 1e-3


def make(rng: np.random.Generator) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arrays that students get, and the answers that they do not."""
    n, p = 50, 300
    X = simulate.independent(n, p, random_state=rng)
    sign = 2 * simulate.response(X[:, :3], [2.0, -1.5, 1.0], random_state=rng) - 1
    d = np.full(p, 50.0)
    d[: rng.integers(3, 9)] = rng.uniform(0.1, 0.5)
    order = rng.integers(n, size=PASSES * n)

    gaps = np.array(
        [
            sdca.logistic(X, sign, d, order=order[: k * n], average=False).gap
            for k in range(1, PASSES + 1)
        ]
    )
    if gaps.min() >= TOLERANCE:  # rare, and then Question 6 would have no answer
        return make(rng)
    kappa = n * (1 + (X**2 / d).sum(axis=1).max() / 4)
    answers = {
        "passes_needed": int(np.flatnonzero(gaps < TOLERANCE)[0] + 1),
        "passes_promised": float(kappa * np.log(kappa * n * np.log(2) / TOLERANCE) / n),
    }
    return {"X": X, "sign": sign, "d": d, "order": order}, answers
