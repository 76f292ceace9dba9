"""Tables in plain text."""

from __future__ import annotations

from collections.abc import Sequence


def printable(text: str) -> str:
    """With line breaks and terminal codes spelled out."""
    return repr(text)[1:-1]


def table(rows: Sequence[Sequence[str]]) -> str:
    """Plain text, with the first column aligned left and the others right."""
    name_width, *widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *cells in rows:
        aligned = [name.ljust(name_width), *map(str.rjust, cells, widths)]
        lines.append("  ".join(aligned).rstrip())
    return "\n".join(lines)
