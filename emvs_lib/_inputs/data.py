"""From a caller's X and y, in any kind of array or frame, to a float matrix and class codes."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from emvs_lib._inputs.names import (
    check_same_columns,
    check_same_samples,
    check_unique_columns,
    column_names,
    foreign_frame,
    sample_names,
)
from emvs_lib._inputs.options import Array, listing

_FEW_CLASSES = 5  # more than this, with under two samples to each, are not classes
_REAL = {"integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"}


def check_data(
    X: Any, y: ArrayLike, *, multiclass: bool = False
) -> tuple[Array, Array, pd.Index | None, NDArray[Any]]:
    """Return X, y as codes 0, 1, ..., the column names and the classes, for a fit.

    Rows are paired by position, and refused if their names say otherwise.
    """
    values, names = check_matrix(X)
    check_unique_columns(names)
    labels, classes = check_labels(y, len(values), multiclass=multiclass)
    check_same_samples(X, y)
    return values, labels, names, classes


def check_columns(X: Any, names: pd.Index | None, p: int) -> Array:
    """Return new data as a matrix, if its columns are those that were fitted."""
    check_same_columns(column_names(X), names)
    values = check_matrix(X)[0]
    if values.shape[1] != p:
        raise ValueError(f"X has {values.shape[1]} columns, but the fit had {p}. Pass the same.")
    return values


def check_matrix(X: Any) -> tuple[Array, pd.Index | None]:
    """Return `X` as a finite float64 matrix (perhaps the caller's own), with its column names."""
    if sparse.issparse(X):
        raise TypeError("X is sparse, but centring makes it dense: pass X.toarray().")
    if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
        raise ValueError("X has masked entries. Impute them, or drop those rows or columns.")
    names, table = column_names(X), _table(X)
    if table.ndim != 2 or 0 in table.shape:
        raise ValueError(
            "X must be a matrix with a row per sample and a column per variable; got shape "
            f"{table.shape}. Use reshape(-1, 1) for one variable, reshape(1, -1) for one sample."
        )
    if isinstance(table, np.ndarray) and table.dtype.kind in "biuf":
        values = table.astype(float, copy=False)
    else:
        values = _numbers(pd.DataFrame(table, copy=False))
    total = np.einsum("ij->", values)  # one quick pass: if it is finite, so is every entry
    if not np.isfinite(total) and (bad := ~np.isfinite(values)).any():
        frame = pd.DataFrame(table, copy=False)
        rows, columns = frame.index[bad.any(axis=1)], frame.columns[bad.any(axis=0)]
        raise ValueError(
            f"X has NaN or infinity in rows {listing(rows)} and columns {listing(columns)}. "
            "Impute them, or drop those rows or columns."
        )
    return values, names


def _table(X: Any) -> pd.DataFrame | NDArray[Any]:
    """Return any frame as a pandas frame, and anything else as an array."""
    frame = foreign_frame(X)
    if frame is None:
        return X if isinstance(X, pd.DataFrame) else np.asarray(X)
    kinds = frame.schema.items()
    _refuse_text([name for name, kind in kinds if not (kind.is_numeric() or kind == nw.Boolean)])
    values = frame.to_numpy() if frame.columns else None
    return pd.DataFrame(values, sample_names(X), frame.columns, copy=False)


def _numbers(frame: pd.DataFrame) -> Array:
    """Convert a table of any dtypes, if all its columns are real numbers."""
    odd = [j for j, dtype in enumerate(frame.dtypes) if dtype.kind not in "biuf"]
    text = [j for j in odd if pd.api.types.infer_dtype(frame.iloc[:, j]) not in _REAL]
    _refuse_text(list(frame.columns[text]))
    if odd:
        frame = frame.mask(frame.isna(), np.nan)  # None and pd.NA have no float value
    return frame.to_numpy(dtype=float, na_value=np.nan)


def _refuse_text(columns: list[Any]) -> None:
    if columns:
        raise ValueError(
            f"X holds text or other values that are not real numbers in columns "
            f"{listing(columns)}. Drop those columns, or encode them as numbers."
        )


def check_labels(y: Any, n: int, *, multiclass: bool = False) -> tuple[Array, NDArray[Any]]:
    """Return labels as 0.0, 1.0, ..., with the sorted classes: two, unless `multiclass`."""
    frame = foreign_frame(y)
    labels = np.asarray(y) if frame is None else frame.to_numpy()
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(f"y must hold one label per sample; got shape {labels.shape}.")
    if len(labels) != n:
        raise ValueError(
            f"X has {n} rows but y has {len(labels)} labels. "
            "Give one label per row; if the samples are in columns, pass X.T."
        )
    # NumPy turns the NaN in a list of words into the word "nan".
    missing = pd.isna(np.array(y, dtype=object) if isinstance(y, list | tuple) else labels).ravel()
    if isinstance(y, np.ma.MaskedArray):
        missing |= np.ma.getmaskarray(y).ravel()
    if missing.any():
        samples = sample_names(y)
        rows = np.flatnonzero(missing) if samples is None else samples[missing]
        raise ValueError(f"y has no label (NaN) in rows {listing(rows)}. Drop those samples.")
    try:
        classes, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise ValueError("y mixes text and numbers. Write every label the same way.") from None
    _check_classes(classes, n, multiclass)
    return codes.astype(float), classes


def _check_classes(classes: NDArray[Any], n: int, multiclass: bool) -> None:
    if len(classes) == 1:
        raise ValueError(f"y has only one class, {listing(classes)}. Give samples of both classes.")
    floats = [float(label) for label in classes if isinstance(label, float | np.floating)]
    if not np.isfinite(floats).all():
        raise ValueError("y has an infinite label. Mend it, or drop those samples.")
    if len(classes) == 2:
        return
    if any(label % 1 for label in floats):
        raise ValueError(
            f"Unknown label type: y is continuous, with {len(classes)} values such as "
            f"{listing(classes[:3])}. Cut it into classes, or use a regression method."
        )
    if len(classes) > max(n / 2, _FEW_CLASSES):
        raise ValueError(
            f"Unknown label type: y has {len(classes)} values among {n} samples, such as "
            f"{listing(classes[:3])}, so it looks continuous, or like the samples' names. Give a "
            "column of classes, or use a regression method."
        )
    if not multiclass:
        raise ValueError(
            f"Only binary classification is supported, but y has {len(classes)} classes: "
            f"{listing(classes)}. Keep two, or merge them into two."
        )
