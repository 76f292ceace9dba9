"""The progress bar of every long task: live in a terminal or a notebook, and a few plain lines in a log."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

Advance = Callable[[int], object]  # is told how many more units are done

_PARTS_IN_A_LOG = 4  # a log gets a line after each quarter of the work
_LEAST_SECONDS_BETWEEN_LINES = 5.0  # so that quick work writes its last line only


@contextlib.contextmanager
def progress_bar(total: int, unit: str, label: str | None = None, *, show: bool = True) -> Iterator[Advance]:
    """Show on standard error how many whole units of some work are done.

    A file or a pipe keeps every redrawing of a bar, so it gets at most four lines, the last when the work is done.

    Args:
        total: How many units there are.
        unit: Their name, in the plural.
        label: What stands before the count.
        show: Whether to write anything.

    Yields:
        A function to call with the number of units that were finished since its last call. A call with 0 lets a live
        bar update its clock.

    Examples:
        >>> with progress_bar(3, "episodes", "governed", show=False) as advance:
        ...     for _ in range(3):
        ...         _ = advance(1)
    """
    if not show or sys.stderr is None:
        yield lambda _: None
    elif _can_redraw():
        from tqdm import tqdm  # tqdm.auto would warn in a notebook that lacks ipywidgets

        layout = "{l_bar}{bar}| {n:,}/{total:,} {unit} [{elapsed}<{remaining}]"
        # Without smoothing, a call with 0 does not distort the estimate of the remaining time.
        with tqdm(total=total, desc=label, unit=unit, bar_format=layout, miniters=0, smoothing=0) as bar:
            yield bar.update
    else:
        yield _LogLines(total, unit, label).advance


def _can_redraw() -> bool:
    """A notebook's stream is no terminal, but it does honour a carriage return."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class _LogLines:
    """Writes a line when a further part of the work is done."""

    def __init__(self, total: int, unit: str, label: str | None) -> None:
        self._total = total
        self._unit = unit
        self._prefix = f"{label}: " if label else ""
        self._done = 0
        self._parts_written = 0
        self._started = time.monotonic()
        self._last_written = self._started

    def advance(self, units: int) -> None:
        self._done += units
        parts = min(_PARTS_IN_A_LOG * self._done // max(self._total, 1), _PARTS_IN_A_LOG)
        now = time.monotonic()
        is_due = parts == _PARTS_IN_A_LOG or now - self._last_written >= _LEAST_SECONDS_BETWEEN_LINES
        if parts > self._parts_written and is_due:
            count = f"{self._done:,}/{self._total:,} {self._unit}"
            print(f"{self._prefix}{count} in {now - self._started:.0f} s", file=sys.stderr, flush=True)
            self._parts_written = parts
            self._last_written = now
