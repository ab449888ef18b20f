"""From rows of text to a rectangle under its header."""

from collections import Counter
from itertools import islice

from emvs_lib._inputs import listing, notice
from emvs_lib._readers.headings import ID, lookup
from emvs_lib._readers.numbers import is_number
from emvs_lib._readers.table import Row, Rows, Table


def find_table(rows: Rows, header: int | None, label: str | None = None) -> tuple[Table, int]:
    """Return the table and its header's line. Skip what stands above, but for the row `label`."""
    lengths = Counter(len(row) for row in reversed(rows.values()) if not row[0].startswith("#"))
    common = max(lengths, key=lambda length: lengths[length], default=0)
    top = _under_preamble(rows, common) if header is None else 0
    rows = {k: r for k, r in rows.items() if k == header or not (k < top or _comment(r, common))}
    full = [row for row in rows.values() if len(row) == common]
    used = [j for j in range(common) if any(row[j] for row in islice(full, len(full) > 1, None))]
    if len(used) < 2 or len(rows) < 2:
        raise ValueError("There is no table of two or more rows and columns. Is sep= needed?")
    left, width = used[0], used[-1] + 1
    if header is None:
        header = _header_line(rows, left, width, len(used))
    elif header and header not in rows:
        raise ValueError(f"header={header}, but that line is empty. Lines are counted from 1.")
    names = rows[header].trim() if header else [str(j + 1) for j in range(width)]
    if header and len(rows[header]) == width - 1:  # R writes no heading over the row names
        names = ["", *rows[header]]
    elif len(names) == width - 1 and all(names) and not ID.fullmatch(names[0]):
        if 2 * sum(bool(row[width - 1]) for row in full) > len(full):  # the same, saved by Excel
            notice(f"The last column has no heading, so {names[0]!r} was moved over the second.")
            names = ["", *names]
    above = [line for line in rows if line < header]
    labels = [line for line in above if label and lookup(label, rows[line][left : left + 1])]
    body = {line: row for line, row in rows.items() if line > header or line in labels}
    if skipped := listing(k for k in above if k not in labels and sum(map(bool, rows[k])) > 1):
        notice(f"Took line {header} as the header (see header=). Lines skipped: {skipped}.")
    if not body:
        raise ValueError(f"Nothing follows the header on line {header}. Pass another as header=.")
    table = Table.stack(body, names := names + [""] * (width - len(names)))
    keep = [j for j, name in enumerate(names) if name or any(table.column(j))]
    return table.take(across=keep), header


def _under_preamble(rows: Rows, length: int) -> int:
    """Find a header under # lines that are as wide as itself, as cBioPortal writes them, or 0."""
    line, row = next(((k, r) for k, r in rows.items() if not r[0].startswith("#")), (0, Row("")))
    titled = ID.fullmatch(row[0]) or any(cell.endswith("_ID") for cell in row)
    return line if titled and row[0] and len(row) == length and not any(map(is_number, row)) else 0


def _comment(row: Row, length: int) -> bool:
    """Say whether a row is a comment, and not a header or values under a name such as #12."""
    if not row[0].startswith("#") or (len(row) == length and len(row.trim()) > 1):
        return False
    return 2 * sum(map(bool, map(is_number, row))) <= len(row)


def _header_line(rows: Rows, left: int, width: int, n_used: int) -> int:
    """Take the first row that spans the table, unless the next one opens like a header."""

    def spans(row: Row) -> bool:
        filled = 1 + sum(map(bool, row[left + 1 :])) + (len(row) == width - 1)
        return len(row) >= width - 1 and 2 * filled > n_used and not any(row[width + 1 :])

    lines = list(islice((line for line, row in rows.items() if spans(row)), 20)) or list(rows)
    while len(lines) > 2 and len(set(short := rows[lines[1]])) == len(short) == width - 1:
        if any(map(is_number, short)):
            break
        del lines[0]  # a title as wide as the table, over R's short header
    first, second = rows[lines[0]], rows[lines[:2][-1]]
    whole = len(set(second[left + 1 : width]) - {""}) == width - left - 1
    opens = [len(row) >= width and ID.fullmatch(row[left]) for row in (first, second)]
    groups = not first[left] and any(second[left : left + 1]) and len(set(first)) < len(set(second))
    return lines[1] if whole and opens[1] and (groups or not opens[0]) else lines[0]
