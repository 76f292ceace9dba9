"""Repeat the paper's timing experiment, and time the env, training and start-up."""

from __future__ import annotations

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from .. import checks
from ..governor.settings import MAX_SCENARIOS
from ._output import staged

PARTS = ("decisions", "steps", "start", "training")
_SCENARIOS = [1, 8, 64, 512, 1024, 8192]
_RESULTS = "bench.json"
_TABLES = "bench.txt"
_FIGURE = "bench.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--only", nargs="+", choices=PARTS, default=PARTS, help="the parts to run (default: all)")
    add("--scenarios", nargs="+", type=int, default=_SCENARIOS, metavar="N", help="default: %(default)s")
    add("--seconds", type=float, default=0.6, help="spent on each measurement (default: %(default)s)")
    add("--direct-up-to", type=int, default=1024, metavar="N", help="scenarios for the slow direct method: %(default)s")
    add("--output", "-o", type=Path, default=Path("rg-gym-bench"), metavar="FOLDER", help="default: %(default)s")
    add("--json", action="store_true", help="print one JSON object in place of the tables")


def main(arguments: argparse.Namespace) -> None:
    from .._bench import decisions, presentation, throughput

    seconds = checks.real("--seconds", arguments.seconds, 0)
    counts = sorted({checks.integer("--scenarios", count, 1, MAX_SCENARIOS) for count in arguments.scenarios})
    parts = {
        "decisions": lambda: decisions.sweep(counts, seconds, arguments.direct_up_to),
        "steps": lambda: throughput.step_rates(seconds),
        "start": throughput.start_times,
        "training": lambda: throughput.training_times(seconds),
    }
    with staged(arguments.output, [_RESULTS, _TABLES, _FIGURE]) as stage:
        results: dict[str, Any] = {"machine": presentation.machine()}
        for name in PARTS:
            if name in arguments.only:
                results[name] = parts[name]()
        text = json.dumps(results, indent=2)
        tables = presentation.tables(results)
        (stage / _RESULTS).write_text(text + "\n", encoding="utf-8")
        (stage / _TABLES).write_text(tables + "\n", encoding="utf-8")
        if "decisions" in results:
            presentation.plot(results["decisions"]).savefig(stage / _FIGURE)
    print(text if arguments.json else tables)
    print(f"Saved in {arguments.output}.", file=sys.stderr)
