"""Cells of text, kept as one string to a line: a string each would take ten times the memory."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

BLOCK_CELLS = 2**16


class Row(Sequence[str]):
    """The trimmed cells of one line, from a `text` in which line breaks divide them."""

    def __init__(self, text: str) -> None:
        breaks = np.frombuffer(f"\n{text}\n".encode("ascii", "replace"), np.uint8) == ord("\n")
        self.text, self.starts = text, breaks.nonzero()[0].astype(np.min_scalar_type(len(breaks)))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, j: Any) -> Any:
        if isinstance(j, slice):
            return [self[k] for k in range(len(self))[j]]
        return self.span(j, j).strip()

    def trim(self) -> list[str]:
        """Return the cells, less the empty ones with which spreadsheets pad a row."""
        return [cell.strip() for cell in self.text.rstrip().split("\n")]

    def span(self, first: int, last: int) -> str:
        """Return the text of a run of cells."""
        return self.text[self.starts.item(first) : self.starts.item(last + 1) - 1]


Rows = dict[int, Row]  # each line that holds anything, by its number


class Table(NamedTuple):
    """A view of some cells, which copies none until asked."""

    down: pd.Series  # each row, by its name
    across: pd.Series  # each column's position within a row, by its heading

    @classmethod
    def stack(cls, rows: Rows, header: list[str]) -> "Table":
        """Put rows, named by line, under a header. They may be padded, but not fall short."""
        for line, row in rows.items():
            if len(row) < len(header) or any(row[len(header) :]):
                raise ValueError(
                    f"Line {line}, which starts {row[0][:30]!r}, has {len(row)} fields where the "
                    f"table has {len(header)}. If it is a footnote, delete it. If the file is "
                    "whole and the line is right, pass sep= or, for a plain table, header=."
                )
        down = pd.Series(np.fromiter(rows.values(), object), list(rows))
        return cls(down, pd.Series(range(len(header)), header))

    def take(self, down: Any = slice(None), across: Any = slice(None)) -> "Table":
        """Keep some rows and columns, by position or by mask."""
        return Table(self.down.iloc[down], self.across.iloc[across])

    def column(self, j: int) -> list[str]:
        """Return the cells of one column."""
        place = int(self.across.iloc[j])
        return [row[place] for row in self.down]

    def frame(self) -> pd.DataFrame:
        """Copy the cells out."""
        places = self.across.tolist()
        cells = [[row[j] for j in places] for row in self.down] if places else None
        return pd.DataFrame(cells, self.down.index, self.across.index, dtype=object)

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Yield a few rows' cells at a time, one to a line, after the count of earlier cells."""
        places, height = self.across.to_numpy(), max(BLOCK_CELLS // len(self.across), 1)
        gaps = np.flatnonzero(np.diff(places) != 1) + 1
        runs = [(int(run[0]), int(run[-1])) for run in np.split(places, gaps)]
        for top in range(0, len(self.down), height):
            spans = (row.span(*run) for row in self.down.values[top : top + height] for run in runs)
            yield top * len(places), "\n".join(["", *spans, ""])
