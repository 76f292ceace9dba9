"""The cells of one column."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice


@dataclass(frozen=True)
class Column:
    """Cells, and the line of the file that each is on."""

    label: str
    text: str  # Each cell with a line end. A list of strings would take ten times the memory.
    lines: Sequence[int]

    def __iter__(self) -> Iterator[str]:
        return (match[1] for match in re.finditer(r"(.*)\n", self.text))

    def cell(self, row: int) -> str:
        """Return one cell, in a time that grows with `row`."""
        return next(islice(self, row, None))

    def error(self, row: int, problem: str) -> ValueError:
        """Return an error that names a cell and then states its `problem`."""
        if cell := self.cell(row):
            return ValueError(
                f"line {self.lines[row]}: {cell[:60]!r} in column {self.label} {problem}",
            )
        return ValueError(
            f"line {self.lines[row]}: column {self.label} has no value. Fill the gap, or delete the row.",
        )
