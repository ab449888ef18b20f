"""From cells of text to numbers, under either decimal mark."""

import csv
import io
import re
from collections.abc import Callable, Iterable
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from emvs_lib._inputs import Array, notice
from emvs_lib._readers.table import Table

MISSING = frozenset(
    ["", "NA", "na", "N/A", "n/a", "NaN", "nan", "NAN", "<NA>", "null", "NULL", "None", ".", "-"]
    + ["#N/A", "#NV", "#NUM!", "#DIV/0!", "#VALUE!", "?", "[Not Available]"]
)
_GROUPING = " '’\u00a0\u202f\u2009"
is_number = re.compile(
    rf"[-+−]?(?:(?:\d+(?:[.,{_GROUPING}]\d{{3}})*(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?|inf)", re.I
).fullmatch
# What proves that M is the decimal mark: a place where it cannot group thousands.
_PROOF = r"M(?:(?!\d{3}(?![\deE]))(?<!\nM)|(?<=\d{4}M)|(?<=\D0M)|(?<=\DM)\d)"
_COLUMN: Any = {"names": ["value"], "sep": "\x1f", "quoting": csv.QUOTE_NONE, "dtype": float}
_COLUMN |= {"na_values": list(MISSING), "keep_default_na": False, "skip_blank_lines": False}
if pd.read_csv(io.StringIO("0.00012345678901234567"), **_COLUMN).iat[0, 0] != 1.2345678901234567e-4:
    _COLUMN["float_precision"] = "round_trip"  # older pandas drops digits unless asked not to


def is_text(cells: Iterable[str]) -> bool:
    """Say whether a row or column is an annotation: fewer than a fifth of its cells are numbers."""
    filled = (cell for cell in cells if cell not in MISSING)
    first = list(islice(filled, 4))
    if all(map(is_number, first)):
        return False
    numbers = [bool(is_number(cell)) for cell in (*first, *filled)]
    return 5 * sum(numbers) < len(numbers)


def parse(table: Table, turned: bool, decimal: str | None, sep: str | None) -> Array:
    """Convert a table to a row per sample, naming the first cell that is no number."""

    def cell(k: Any) -> str:
        i, j = divmod(k, len(table.across))
        sample, gene = (table.down.index[i], table.across.index[j])[:: -1 if turned else 1]
        return f"{table.take([i]).column(j)[0]!r} (sample {sample!r}, gene {gene!r})"

    @cache
    def find(pattern: str, mark: str = "") -> str | None:
        """Name the first cell that fits a pattern. Looking for its `mark` first is quicker."""
        for first, block in table.blocks() if any(mark in row.text for row in table.down) else ():
            if mark in block and (match := re.search(pattern, text := _plain(block))):
                return cell(first + text.count("\n", 1, match.end()))
        return None

    thousands = "." if _decimal_mark(find, decimal, sep) == "," else ","
    if grouped := find(rf"\{thousands}\d", thousands):
        notice(f"Read {thousands!r} as grouping thousands, as in {grouped}.")
    values = np.empty((len(table.down), len(table.across)))
    for first, block in table.blocks():
        text = _plain(block).replace(thousands, "").replace(",", ".")
        try:
            numbers = pd.read_csv(io.BytesIO(text.encode()), **_COLUMN).to_numpy()[1:, 0]
        except ValueError:
            words = pd.Series(text.split("\n")[1:-1])
            bad = (pd.to_numeric(words, errors="coerce").isna() & ~words.isin(MISSING)).argmax()
            fix = "Mend it, write NA if it is missing, or leave out its row or column with ignore=."
            raise ValueError(f"Text stands among the numbers: {cell(first + bad)}. {fix}") from None
        values.reshape(-1)[first : first + len(numbers)] = numbers
    return values.T if turned else values


def _plain(text: str) -> str:
    """Remove padding, typographic minus signs, and spaces or apostrophes that group thousands."""
    if " " in text or "\t" in text or not text.isascii():
        text = "\n".join(map(str.strip, text.replace("−", "-").split("\n")))
    for mark in filter(text.__contains__, _GROUPING):
        text = re.sub(rf"{mark}(?<=\d{mark})(?=\d{{3}}(?!\d))", "", text)
    return text


def _decimal_mark(find: Callable[..., str | None], decimal: str | None, sep: str | None) -> str:
    """Work out the decimal mark, or check the one given."""
    # Without proof, the separator's usual mark is taken as decimal, unless the other occurs, or
    # whole numbers in the hundreds suggest that it only groups the larger ones.
    usual, other = ",." if sep == ";" else ".,"
    counts = sep not in (",", None) and find(r"\n-?\d{3}(?=\n)")
    doubt = find(r"[.,]\d") if counts else find(rf"\{other}\d", other)
    if not doubt and decimal != other:
        return usual
    dot = find(_PROOF.replace("M", r"\."), ".") or find(r",\d{3}[.,]", ",")
    comma = find(_PROOF.replace("M", ","), ",") or find(r"\.\d{3}[.,]", ".")
    if decimal and (misfit := comma if decimal == "." else dot):
        raise ValueError(f"decimal={decimal!r} does not fit {misfit}. Leave it out, or mend it.")
    if dot and comma:
        raise ValueError(f"The values mix decimal marks: {dot} and {comma}. Use one throughout.")
    if not (decimal or dot or comma):
        fix = "Pass the decimal mark: decimal='.' or decimal=','."
        raise ValueError(f"The mark in {doubt} could be a decimal mark or group thousands. {fix}")
    return decimal or ("." if dot else ",")
