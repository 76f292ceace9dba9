"""The benchmark's tables and plot."""

from __future__ import annotations

import platform
from typing import Any

from matplotlib.figure import Figure

from .. import __version__
from ..backends.cpu import native
from ..backends.cpu.threads import default_threads
from ..evaluation.report import table

SAMPLE_TIME_MS = 10.0


def machine() -> dict[str, Any]:
    return {
        "cpu": native.target()[0],
        "vector_bits": 8 * native.vector_bytes(),
        "threads": default_threads(),
        "python": platform.python_version(),
        "rg_gym": __version__,
    }


def _cell(row: dict[str, Any] | None) -> str:
    if row is None:
        return "-"
    median, p99 = row["median_ms"], row["p99_ms"]
    late = "*" if (p99 or median) > SAMPLE_TIME_MS else " "
    return _digits(median) + (f" ({_digits(p99)})" if p99 else "") + late


def _digits(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _decision_table(rows: list[dict[str, Any]]) -> str:
    found = {(row["method"], row["scenarios"]): row for row in rows}
    methods, counts = (list(dict.fromkeys(row[key] for row in rows)) for key in ("method", "scenarios"))
    cells = [[method, *(_cell(found.get((method, count))) for count in counts)] for method in methods]
    kappas = [f"{found['cpu, 1 thread', count]['kappa']:.4f} " for count in counts]
    return (
        "Milliseconds for a decision (32 grid points, horizon 1024): median (99th percentile, given 20 samples).\n"
        f"* is over the sample time of {SAMPLE_TIME_MS:g} ms. The grid methods agree on kappa.\n"
        + table([["scenarios", *(f"{count} " for count in counts)], *cells, ["kappa on the grid", *kappas]])
    )


def tables(results: dict[str, Any]) -> str:
    parts = [", ".join(f"{name} {value}" for name, value in results["machine"].items())]
    if "decisions" in results:
        parts.append(_decision_table(results["decisions"]))
    if rates := results.get("steps"):
        rows = [[name, f"{rate:,.0f}", f"{rates['Pendulum-v1'] / rate:.2f}"] for name, rate in rates.items()]
        parts.append(table([["Uniform random policy", "steps a second", "cost in Pendulum steps"], *rows]))
    for key, title in (
        ("start", "Seconds to the first governed step"),
        ("training", "Seconds for 10,000 PPO decisions"),
    ):
        if key in results:
            times = ", ".join(f"{name} {seconds:.2f}" for name, seconds in (results[key] or {}).items())
            parts.append(f"{title}: {times or 'needs the extra sb3'}")
    return "\n\n".join(parts)


def plot(rows: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(8, 4.8), dpi=110, layout="constrained")
    axes = figure.subplots()
    for method in dict.fromkeys(row["method"] for row in rows):
        own = [row for row in rows if row["method"] == method]
        counts, medians = [row["scenarios"] for row in own], [row["median_ms"] for row in own]
        (line,) = axes.loglog(counts, medians, "o-", markersize=4, label=method)
        tails = [row["p99_ms"] or row["median_ms"] for row in own]
        axes.fill_between(counts, medians, tails, color=line.get_color(), alpha=0.15, linewidth=0)
    axes.axhline(SAMPLE_TIME_MS, color="black", linestyle="--", linewidth=1, label=f"{SAMPLE_TIME_MS:g} ms sample time")
    axes.set(xlabel="scenarios", ylabel="ms for a decision: median, shaded to the 99th percentile")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
