"""Which sample and which column is which, in every kind of frame.

Two names are the same if they are written the same, so 7, 7.0 and "7" are one name: what a file
calls a sample should not depend on the library that read it.
"""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from emvs_lib._inputs.notices import notice
from emvs_lib._inputs.options import Array, listing


def foreign_frame(X: Any) -> "nw.DataFrame[Any] | None":
    """Wrap a frame of polars, pyarrow or the like. Return None for pandas and for arrays."""
    if isinstance(X, np.ndarray | pd.DataFrame):
        return None
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("A lazy frame holds no values yet. Collect it first, as with .collect().")
    return frame if isinstance(frame, nw.DataFrame) else None


def column_names(X: Any) -> pd.Index | None:
    """Return the names of the columns of a frame, or None for an array."""
    if isinstance(X, pd.DataFrame):
        return X.columns
    frame = foreign_frame(X)
    return None if frame is None else pd.Index(frame.columns)


def sample_names(data: Any) -> pd.Index | None:
    """Return the names of the rows of a frame or a Series, or None if its kind has none."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data.index
    if isinstance(data, np.ndarray):  # asking narwhals would slow a small β-step by a tenth
        return None
    wrapped = nw.from_native(data, pass_through=True, allow_series=True)
    return nw.maybe_get_index(wrapped) if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _written(names: Iterable[Any]) -> pd.Index:
    """Return names in the form in which they are compared."""

    def write(name: Any) -> str:
        if isinstance(name, tuple):
            return repr(tuple(map(write, name)))
        whole = isinstance(name, float | np.floating) and float(name).is_integer()
        return str(int(name) if whole else name)

    return pd.Index([write(name) for name in names], dtype=object)


def check_same_samples(X: Any, y: Any) -> None:
    """Refuse to pair the rows of `X` and `y` by position if their names say otherwise."""
    rows, labelled = sample_names(X), sample_names(y)
    if rows is None or labelled is None or len(rows) != len(labelled) or rows.equals(labelled):
        return
    left, right = _written(rows), _written(labelled)
    differ = left != right
    if (moved := differ & (left.isin(right) | right.isin(left))).any():
        i = int(moved.argmax())
        raise ValueError(
            f"X and y list samples in different orders: row {i} is {listing([rows[i]])} in X but "
            f"{listing([labelled[i]])} in y. Pass y.loc[X.index] to match them by name, or "
            "y.to_numpy() to match them by position."
        )
    numbered = pd.RangeIndex(len(rows))
    if differ.any() and not (rows.equals(numbered) or labelled.equals(numbered)):
        notice(
            f"Samples {listing(rows[differ], 3)} of X were paired by position with "
            f"{listing(labelled[differ], 3)} of y. If that is right, pass y.to_numpy()."
        )


def check_unique_columns(names: pd.Index | None) -> None:
    """Refuse columns that their names cannot tell apart."""
    if names is not None and (repeated := _written(names).duplicated()).any():
        raise ValueError(
            f"Column names repeat: {listing(names[repeated].unique())}. Give each column its own, "
            "as with X.columns = [f'{j}:{name}' for j, name in enumerate(X.columns)]."
        )


def check_same_columns(given: pd.Index | None, fitted: pd.Index | None) -> None:
    """Refuse named columns that are not the fitted ones, in the fitted order."""
    if given is None or fitted is None or given.equals(fitted):
        return
    new, old = _written(given), _written(fitted)
    if not new.equals(old):
        absent, extra = fitted[~old.isin(new)], given[~new.isin(old)]
        faults = [f"it lacks {listing(absent)}"] if len(absent) else []
        faults += [f"it adds {listing(extra)}"] if len(extra) else []
        faults += [f"it repeats {listing(given[new.duplicated()])}"] if new.has_duplicates else []
        raise ValueError(
            f"X does not have the fitted columns: {'; '.join(faults) or 'their order differs'}. "
            "Pass the same columns, in the same order."
        )


def find_columns(
    items: Any, names: pd.Index | None, p: int, *, what: str = "covariate"
) -> NDArray[np.intp]:
    """Return the positions of the columns that `items` gives by name or by position.

    `items` is None, one item or several. A whole number is a position, unless it is no position
    but is a name. One that is the position of one column and the name of another is refused.
    """
    places = {} if names is None else {name: j for j, name in enumerate(_written(names))}
    numbered = names is not None and any(isinstance(name, Integral) for name in names)
    one_name = isinstance(items, tuple) and _written([items])[0] in places
    if items is None:
        items = []
    elif one_name or not pd.api.types.is_list_like(items):
        items = [items]
    found = []
    for item in items:
        place = places.get(_written([item])[0])
        if isinstance(item, Integral) and not isinstance(item, bool) and 0 <= int(item) < p:
            if numbered and place not in (None, item):
                raise ValueError(
                    f"The {what} {item} is the position of one column and the name of another. "
                    f"Write '{item}' for the name, or give the other column's name as text."
                )
            place = int(item)
        if place is None:
            raise ValueError(
                f"The {what} {listing([item])} is not a column of X. Give the names of "
                f"a DataFrame's columns, or positions from 0 to {p - 1}."
            )
        found.append(place)
    return np.array(list(dict.fromkeys(found)), dtype=np.intp)


def check_weights(weights: Any, names: pd.Index | None, p: int) -> Array:
    """Return p positive prior odds, from an array in order or from a Series or dict by name.

    A Series or dict must cover every column, and may cover more, so that one table of weights
    serves after the columns are filtered. The columns of an array are named 0 to p - 1.
    """
    columns = pd.RangeIndex(p) if names is None else names
    if isinstance(weights, pd.DataFrame) and weights.shape[1] == 1:
        weights = weights.iloc[:, 0]
    if isinstance(weights, Mapping | pd.Series):
        weights = _in_order(pd.Series(weights), columns)
    try:
        odds = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        raise ValueError("prior_weights must be numbers, one for each column of X.") from None
    if odds.shape != (p,):
        raise ValueError(
            f"prior_weights must hold {p} numbers, one for each column; got shape {odds.shape}."
        )
    if (bad := ~np.isfinite(odds) | (odds <= 0)).any():
        raise ValueError(
            f"prior_weights must be positive and finite, but columns {listing(columns[bad])} have "
            f"{listing(odds[bad])}. To rule a column out, drop it; to force it in, use covariates."
        )
    return odds


def _in_order(weights: pd.Series, columns: pd.Index) -> NDArray[Any]:
    """Return the weight of each column, by name."""
    keys = _written(weights.index)
    if keys.has_duplicates:
        raise ValueError(
            f"prior_weights names {listing(weights.index[keys.duplicated()])} twice. Keep one each."
        )
    places = keys.get_indexer(_written(columns))
    if (places < 0).any():
        raise ValueError(
            f"prior_weights has no weight for columns {listing(columns[places < 0])}; it names "
            f"{listing(weights.index, 3)}. Give every column one, as with "
            "pd.Series(weights).reindex(X.columns, fill_value=1), or pass an array in their order."
        )
    return weights.to_numpy()[places]
