"""Check a caller's options, and the vectors that the solvers take."""

from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Seed = int | np.random.SeedSequence | np.random.Generator | None


def listing(items: Iterable[Any], most: int = 5) -> str:
    """Name the first few of `items` for an error message."""
    names = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse an option that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}; got {value!r}.")


def check_number(name: str, value: Any, low: float = 0, *, closed: bool = False) -> None:
    """Refuse anything but a finite number above `low` (or equal to it, if `closed`)."""
    finite = isinstance(value, Real) and np.isfinite(float(value))
    if not finite or value < low or (value == low and not closed):
        bound = "of at least" if closed else "above"
        raise ValueError(f"{name} must be a finite number {bound} {low:g}; got {value!r}.")


def check_count(name: str, value: Any, low: int = 1) -> None:
    """Refuse anything but a whole number of at least `low`."""
    if not isinstance(value, Integral) or int(value) < low:
        raise ValueError(f"{name} must be a whole number of at least {low}; got {value!r}.")


def check_penalty(d: ArrayLike, p: int) -> Array:
    """Return one positive, finite penalty per column."""
    values = np.asarray(d, dtype=float)
    if values.shape not in ((), (p,)):
        raise ValueError(f"d must be a number or hold {p} penalties; got shape {values.shape}.")
    if not 0 < values.min() <= values.max() < np.inf:
        raise ValueError("Every penalty in d must be positive and finite.")
    return np.broadcast_to(values, (p,))


def check_vector(name: str, values: ArrayLike, n: int) -> Array:
    """Return `n` finite numbers."""
    vector = np.asarray(values, dtype=float)
    if vector.shape != (n,):
        raise ValueError(f"{name} must hold {n} numbers; got shape {vector.shape}.")
    if not np.isfinite(vector).all():
        raise ValueError(f"{name} has NaN or infinity. Give finite numbers.")
    return vector


def check_signs(y: ArrayLike, n: int) -> Array:
    """Return labels coded 0 and 1, or -1 and 1, as signs."""
    labels = check_vector("y", y, n)
    if not (set(labels.tolist()) <= {0, 1} or set(labels.tolist()) <= {-1, 1}):
        raise ValueError(f"y must be coded 0 and 1, or -1 and 1; got {listing(np.unique(labels))}.")
    return np.where(labels > 0, 1.0, -1.0)
