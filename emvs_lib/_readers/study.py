"""The form that every format is brought to, and its conversion to a `Dataset`."""

import itertools
import re
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emvs_lib._inputs import listing, notice
from emvs_lib._readers.numbers import parse
from emvs_lib._readers.table import Table
from emvs_lib.datasets import Dataset

_MONTH = "(jan|feb|m[aä]r|mrz|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = re.compile(
    rf"\d\d?[-. ]+{_MONTH}\.?(-\d+)?|{_MONTH}-\d\d|\d{{4}}-\d\d-\d\d.*|\d\d?[/.]\d\d?[/.]\d{{2,4}}",
    re.I,
)


def row_names(table: Table, key: int | None) -> list[str]:
    """Name the rows by the cells of column `key`, or number them from 1."""
    return [str(i + 1) for i in range(len(table.down))] if key is None else table.column(key)


class Study(NamedTuple):
    """A file's contents, still as text."""

    values: Table  # as they lie in the file
    turned: bool  # whether the samples run across it
    genes: pd.DataFrame  # a row per gene: its annotations
    traits: pd.DataFrame  # a row per sample: its annotations, among which the labels may be

    @classmethod
    def cut(cls, table: Table, key: int | None, turned: bool, top: Any, side: Any) -> "Study":
        """Name the rows by column `key`, and set aside the rows in `top` and columns in `side`."""
        table = Table(table.down.set_axis(row_names(table, key)), table.across)
        top, side = np.broadcast_to(top, len(table.down)), np.broadcast_to(side, len(table.across))
        others = np.arange(len(side)) != key
        by_row = table.take(~top, side & others).frame()
        by_column = table.take(top, ~side & others).frame().T
        genes, traits = (by_row, by_column) if turned else (by_column, by_row)
        return cls(table.take(~top, ~side & others), turned, genes, traits)

    def drop(self, names: list[str]) -> "Study":
        """Leave out the samples, genes and annotations with these names."""
        frames, (down, across) = (self.genes, self.traits), self.values
        if unknown := listing(k for k in names if not any(k in a for f in frames for a in f.axes)):
            raise ValueError(f"ignore= names {unknown}, but no row or column is so called.")
        genes, traits = (f.loc[~f.index.isin(names), ~f.columns.isin(names)] for f in frames)
        values = self.values.take(~down.index.isin(names), ~across.index.isin(names))
        return Study(values, self.turned, genes, traits)

    def check(self, plain: bool) -> None:
        """Refuse a study that is empty, or whose samples cannot be told apart."""
        samples = self.traits.index
        other = " If these are not the names, pass header=, names= or samples=." * plain
        if not (len(samples) and len(self.genes)):
            raise ValueError("No numbers were found. Check the file, or pass sep= or header=.")
        if unnamed := listing(np.flatnonzero(samples == "") + 1):
            fix = f"Name them, or leave them out with ignore=[''].{other}"
            raise ValueError(f"The samples at positions {unnamed} have no name. {fix}")
        if repeats := listing(samples[samples.duplicated()].unique()):
            raise ValueError(f"Sample names repeat: {repeats}. Make them unique.{other}")

    def dataset(self, y: pd.Series | None, decimal: str | None, sep: str | None) -> Dataset:
        """Convert the values, and give each gene a name of its own."""
        written, samples = self.genes.index.tolist(), pd.Index(list(self.traits.index))
        values, unique = parse(self.values, self.turned, decimal, sep), _unique(written)
        genes = self.genes.set_axis(names := pd.Index(unique)).astype(str)
        if renamed := [new for old, new in zip(written, unique, strict=True) if old != new]:
            genes.insert(0, "name_in_file", written, allow_duplicates=True)
            notice(f"Some gene names repeat or are empty. All are kept, as {listing(renamed)}.")
        if dates := listing(filter(_DATE.fullmatch, written)):
            fix = "They are kept as they stand; restore them from the original file."
            notice(f"Gene names {dates} look like dates, as a spreadsheet makes of SEPT2. {fix}")
        if not np.isfinite([values.min(), values.max()]).all():
            i, j = np.nonzero(~np.isfinite(values))
            at = f"samples {listing(samples[i].unique())} and genes {listing(names[np.unique(j)])}"
            notice(f"Missing or infinite values: {len(i)}, in {at}. Impute or drop them first.")
        if (low := np.fmin.reduce(values, axis=None)) in (-666, -999, -9999):
            notice(f"The least value is {low:g}. If that is a code for missing, replace it by NaN.")
        y = None if y is None else y.set_axis(samples)
        return Dataset(pd.DataFrame(values, samples, names, copy=False), y, genes)


def _unique(names: list[str]) -> list[str]:
    """Number the repeats of a name: TP53, TP53 (2), TP53 (3)."""
    taken, unique, numbers = set(names), [], defaultdict[str, Any](lambda: itertools.count(1))
    for name in names:
        forms = (f"{name} ({k})".lstrip() if k > 1 or not name else name for k in numbers[name])
        unique.append(next(new for new in forms if new == name or new not in taken))
    return unique
