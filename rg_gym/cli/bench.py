"""Repeat the paper's timing experiment, and time the env, training and start-up."""

from __future__ import annotations

import argparse
import json
import platform
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import __version__, checks
from ..codegen import cache
from ..codegen.runtime import default_threads
from ..display.text import table
from ..governor.settings import MAX_SCENARIOS
from . import measurements
from .measurements import PPO_DECISIONS, SAMPLES_FOR_P99, YARDSTICK, Timing
from .options import staged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PARTS = ("decisions", "steps", "start", "training")
SAMPLE_TIME_MS = 10.0  # the fuel cell's, within which a decision must be made
_SCENARIOS = [1, 8, 64, 512, 1024, 8192]
_RESULTS = "bench.json"
_TABLES = "bench.txt"
_FIGURE = "bench.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags of `rg-gym bench`."""
    add = parser.add_argument
    add("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run (default: all)")
    add("--scenarios", nargs="+", type=int, default=_SCENARIOS, metavar="N", help="default: %(default)s")
    add("--seconds", type=float, default=0.6, help="spent on each measurement (default: %(default)s)")
    add("--direct-up-to", type=int, default=1024, metavar="N", help="scenarios for the slow direct method: %(default)s")
    add("--output", "-o", type=Path, default=Path("rg-gym-bench"), metavar="FOLDER", help="default: %(default)s")
    add("--json", action="store_true", help="print one JSON object in place of the tables")


def main(arguments: argparse.Namespace) -> None:
    """Run the chosen parts, print their tables, and save them with the JSON and the plot."""
    seconds = checks.real("--seconds", arguments.seconds, 0)
    counts = sorted({checks.integer("--scenarios", count, 1, MAX_SCENARIOS) for count in arguments.scenarios})
    parts = {
        "decisions": lambda: measurements.sweep(counts, seconds, arguments.direct_up_to),
        "steps": lambda: measurements.step_rates(seconds),
        "start": measurements.start_times,
        "training": lambda: measurements.training_times(seconds),
    }
    with staged(arguments.output, [_RESULTS, _TABLES, _FIGURE]) as stage:
        results: dict[str, Any] = {"machine": machine()}
        for name in PARTS:
            if name in arguments.only:
                results[name] = parts[name]()
        text = json.dumps(results, indent=2)
        printed = tables(results)
        (stage / _RESULTS).write_text(text + "\n", encoding="utf-8")
        (stage / _TABLES).write_text(printed + "\n", encoding="utf-8")
        if "decisions" in results:
            plot(results["decisions"]).savefig(stage / _FIGURE)
    print(text if arguments.json else printed)
    print(f"Saved in {arguments.output}.", file=sys.stderr)


def machine() -> dict[str, str | int]:
    """What the figures were measured on."""
    cpu, *_ = cache.target()
    return {
        "cpu": cpu,
        "vector_bits": 8 * cache.vector_bytes(),
        "threads": default_threads(),
        "python": platform.python_version(),
        "rg_gym": __version__,
    }


def tables(results: Mapping[str, Any]) -> str:
    """The content of bench.json as text, with a paragraph for each part that was run."""
    parts = [", ".join(f"{name} {value}" for name, value in results["machine"].items())]
    if "decisions" in results:
        parts.append(_decision_table(results["decisions"]))
    if "steps" in results:
        parts.append(_step_table(results["steps"]))
    if "start" in results:
        parts.append(f"Seconds to the first governed step: {_listed(results['start'])}")
    if "training" in results:
        times = results["training"]
        listed = _listed(times) if times else "needs the extra sb3"
        parts.append(f"Seconds for {PPO_DECISIONS:,} PPO decisions: {listed}")
    return "\n\n".join(parts)


def _listed(times: Mapping[str, float]) -> str:
    return ", ".join(f"{name} {seconds:.2f}" for name, seconds in times.items())


def _step_table(rates: Mapping[str, float]) -> str:
    rows = [["Uniform random policy", "steps a second", "cost in Pendulum steps"]]
    for name, rate in rates.items():
        rows.append([name, f"{rate:,.0f}", f"{rates[YARDSTICK] / rate:.2f}"])
    return table(rows)


def _by_method(timings: Sequence[Timing]) -> dict[str, dict[int, Timing]]:
    """The timings of each method, by the number of scenarios."""
    grouped: dict[str, dict[int, Timing]] = {}
    for timing in timings:
        grouped.setdefault(timing["method"], {})[timing["scenarios"]] = timing
    return grouped


def _tail_ms(timing: Timing) -> float:
    """The 99th percentile, or the median where there were too few samples."""
    return timing["p99_ms"] or timing["median_ms"]


def _decision_table(timings: Sequence[Timing]) -> str:
    by_method = _by_method(timings)
    on_grid = by_method["cpu, 1 thread"]  # a grid method that runs at every size
    counts = list(on_grid)

    # The trailing spaces keep the digits in line with those of a cell, which may end in a star.
    rows = [["scenarios", *(f"{count} " for count in counts)]]
    for method, own in by_method.items():
        rows.append([method, *(_cell(own.get(count)) for count in counts)])
    rows.append(["kappa on the grid", *(f"{on_grid[count]['kappa']:.4f} " for count in counts)])
    return (
        "Milliseconds for a decision (32 grid points, horizon 1024): "
        f"median (99th percentile, given {SAMPLES_FOR_P99} samples).\n"
        f"* is over the sample time of {SAMPLE_TIME_MS:g} ms. The grid methods agree on kappa.\n"
        f"{table(rows)}"
    )


def _cell(timing: Timing | None) -> str:
    if timing is None:
        return "-"
    text = _digits(timing["median_ms"])
    if timing["p99_ms"]:
        text += f" ({_digits(timing['p99_ms'])})"
    mark = "*" if _tail_ms(timing) > SAMPLE_TIME_MS else " "
    return text + mark


def _digits(value: float) -> str:
    """Three significant digits, or all those of a larger whole number."""
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def plot(rows: Sequence[Timing]) -> Figure:
    """The time for a decision against the number of scenarios, with a line for each method."""
    from matplotlib.figure import Figure  # slow to load

    figure = Figure(figsize=(8, 4.8), dpi=110, layout="constrained")
    axes = figure.subplots()
    for method, own in _by_method(rows).items():
        counts = list(own)
        medians = [timing["median_ms"] for timing in own.values()]
        tails = [_tail_ms(timing) for timing in own.values()]
        (line,) = axes.loglog(counts, medians, "o-", markersize=4, label=method)
        axes.fill_between(counts, medians, tails, color=line.get_color(), alpha=0.15, linewidth=0)

    label = f"{SAMPLE_TIME_MS:g} ms sample time"
    axes.axhline(SAMPLE_TIME_MS, color="black", linestyle="--", linewidth=1, label=label)
    axes.set_xlabel("scenarios")
    axes.set_ylabel("ms for a decision: median, shaded to the 99th percentile")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
