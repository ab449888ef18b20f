"""The layout of a plain table: which column names the rows, and which way the samples run."""

import re
from typing import Any

import numpy as np

from emvs_lib._inputs import listing, notice
from emvs_lib._readers import headings
from emvs_lib._readers.headings import COUNTER, ID, NOT_SAMPLE, lookup, matches
from emvs_lib._readers.labels import SampleSheet, unknown
from emvs_lib._readers.numbers import MISSING, is_number, is_text
from emvs_lib._readers.study import Study, row_names
from emvs_lib._readers.table import Table

Labels = str | list[str] | SampleSheet | None  # a heading, a CLS file's classes, or a table


def check_header(table: Table, line: int, labels: Labels) -> None:
    """Refuse a header that may be a row of values, or a title."""
    corner, *rest = names = list(table.across.index)
    numbers = list(filter(is_number, rest))
    listed = isinstance(labels, SampleSheet) and labels.overlap(rest) > 0.5
    labelled = isinstance(labels, str) and lookup(labels, names)
    titled = ID.fullmatch(corner) or headings.DESCRIPTION.fullmatch(corner)
    vouched = titled or listed or labelled or _is_run(numbers)
    if 2 * len(numbers) >= len(set(rest) - MISSING) and not vouched:
        fix = f"Pass header={line} if they are names, or header=False if the table has no header."
        raise ValueError(f"Line {line} holds numbers ({listing(numbers, 3)}), not names. {fix}")
    below = list(table.take([0]).frame().iloc[0])
    distinct = len(set(below)) == len(below) > 2 and not any(map(is_number, below))
    if distinct and not (listed or labelled or (corner and titled)):
        fix = "Pass one as header=."
        raise ValueError(f"Lines {line} and {table.down.index[0]} could each be the header. {fix}")


def arrange(table: Table, labels: Labels, samples: str | None, names: str | bool | None) -> Study:
    """Sort a table's cells into values, annotations of genes and annotations of samples."""
    columns, first = table.across.index.tolist(), table.column(0)
    numeric = [row for row in table.down if any(map(is_number, row))]
    text = np.array([is_text(row[j] for row in numeric) for j in table.across])
    text[0] |= 2 * sum(bool(is_number(cell)) or cell in MISSING for cell in first) < len(first)
    key = _name_column(table, text, labels, names)
    if key is None and isinstance(labels, SampleSheet) and samples != "columns":
        if not labels.overlap(columns) or samples:
            raise ValueError("No column names the samples, so labels cannot join. Pass names=.")
    rows, others = row_names(table, key), np.arange(len(columns)) != key
    if key and COUNTER.fullmatch(columns[0]) and "".join(first).isdecimal():
        text[0] = True  # row numbers
    if not (data := table.across[others & ~text].tolist()):
        raise ValueError("No numbers were found. Check the file, or pass sep= or header=.")
    text_rows = np.array([is_text(row[j] for j in data) for row in table.down])
    text_rows |= [not (k or any(map(is_number, r))) for k, r in zip(rows, table.down, strict=True)]
    samples = samples or _by_labels(labels, rows, columns, text_rows, text | ~others)
    if samples is None:
        corner, heads = "" if key is None else columns[key], table.across.index[others & ~text]
        traits = any(text[others]) or any(matches(headings.TRAIT, columns))
        samples = _by_looks(corner, rows, list(heads), any(text_rows), traits)
    turned = samples == "columns"
    not_row, not_column = (NOT_SAMPLE, headings.NOT_GENE)[:: -1 if turned else 1]
    top, side = text_rows | matches(not_row, rows), text | matches(not_column, columns)
    return Study.cut(table, key, turned, top, side)


def _is_run(cells: list[str]) -> bool:
    """Say whether the cells count up from 0 or 1."""
    return len(cells) > 1 and any(all(c == str(k) for k, c in enumerate(cells, i)) for i in (0, 1))


def _name_column(table: Table, text: np.ndarray, labels: Labels, names: Any) -> int | None:
    """Find the column that names the rows, if any does."""
    columns = table.across.index.tolist()
    if names is False:
        return None
    if isinstance(names, str):
        if not (found := lookup(names, columns)):
            raise ValueError(f"names={names!r} is not among the columns {listing(columns)}.")
        return found[0]
    taken = lookup(labels, columns) if isinstance(labels, str) else []
    ranks, doubtful = {}, False
    for j in sorted({0, *np.flatnonzero(text | matches(ID, columns))} - {*taken}):
        heading, column = columns[j], table.column(j)
        titled, share = bool(ID.fullmatch(heading)), len(set(column)) / len(column)
        listed = isinstance(labels, SampleSheet) and labels.overlap(column) > 0.5
        if COUNTER.fullmatch(heading) and not text[j]:  # "x" and "NO" can be variables
            titled = j == 0 and (not heading or "".join(column).isdecimal())
        if j == 1 and not columns[0] and titled and not text[1] and "." in "".join(column):
            raise ValueError(f"The header is a field short: {heading!r} is over values. Mend it.")
        if not (text[j] or titled or listed or (j == 0 and _is_run(column))):
            alike = re.sub(r"\d+", "0", heading) == re.sub(r"\d+", "0", columns[1])
            doubtful |= not j and share == 1 and not alike and "".join(column).isdecimal()
            continue
        if (titled and (heading or j == 0)) or share > 0.5:
            counter = COUNTER.fullmatch(heading) and _is_run(column)
            prose = headings.DESCRIPTION.fullmatch(heading)
            ranks[j] = (not prose, not counter, listed, titled or j == 0, share == 1, -j)
    key = max(ranks, key=lambda j: ranks[j], default=None)
    if doubtful and not (key and (ranks[key][2] or ranks[key][3])):  # neither listed nor titled
        fix = f"Pass names={columns[0]!r} if they name the rows, or names=False if they are values."
        raise ValueError(f"Column {columns[0]!r} holds distinct whole numbers. {fix}")
    return key


def _by_labels(labels: Labels, rows: list, columns: list, text_rows: Any, text: Any) -> str | None:
    """Say whether the labels put the samples in rows or in columns, if they tell."""
    axes = (np.array(rows, object), text_rows), (np.array(columns, object), text)
    if isinstance(labels, str):
        fit = [float(bool(lookup(labels, names))) for names in (columns, rows)]
        if not any(fit):
            worded = [name for names, is_worded in axes[::-1] for name in names[is_worded]]
            raise unknown(labels, list(dict.fromkeys(worded + columns[:3] + columns[-3:])))
    else:
        kept = [names[~(is_worded | matches(NOT_SAMPLE, names))] for names, is_worded in axes]
        if not isinstance(labels, SampleSheet):
            fit = [float(labels is not None and len(names) == len(labels)) for names in kept]
        elif not any(fit := [labels.overlap(names) for names in kept]):
            both = f"rows ({listing(rows, 3)}) or columns ({listing(kept[1], 3)})"
            raise ValueError(f"The labels file names none of the {both}. Mend it, or pass names=.")
    return None if fit[0] == fit[1] else "rows" if fit[0] > fit[1] else "columns"


def _by_looks(corner: str, rows: list, columns: list, text_row: bool, traits: bool) -> str:
    """Orient a table by its clues, which must all agree. Give notice of a lone weak one."""
    named, weak, symbols = [], ["columns"] * text_row, []
    for way, samples, genes in ("rows", rows, columns), ("columns", columns, rows):
        fits = matches(headings.SAMPLE_NAME, samples[:99]), matches(headings.GENE_NAME, genes[:99])
        named += [way] * any(fit.mean() > 0.5 for fit in fits)
        weak += [way] * (len(genes) >= max(1000, 5 * len(samples)))
        symbols += [way] * (len(headings.SYMBOLS & {*genes}) > len(headings.SYMBOLS & {*samples}))
    if headings.GENE_CORNER.fullmatch(corner):
        weak.append("columns")
    elif headings.SAMPLE_CORNER.fullmatch(corner) and not named:
        weak.append("rows")
        if corner.lower() == "sample" and len(rows) > len(columns) and not (traits or symbols):
            weak.append("columns")  # in UCSC Xena's files, the word introduces the header
    votes, shape = named + weak, f"{len(rows)} rows and {len(columns)} columns"
    if not votes or len({*votes, *symbols}) > 1:
        fix = "Pass samples='rows' or samples='columns'."
        raise ValueError(f"Nothing settles which way the samples run in these {shape}. {fix}")
    if not named and len(weak + symbols) == 1:
        notice(f"Of {shape}, took the {votes[0]} to be the samples. If not, pass samples=.")
    return votes[0]
