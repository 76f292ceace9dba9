"""Judge the governor on random plants: python -m benchmarks.families [--plants 550] [--first 0]"""

import argparse
import collections

import joblib

from .designs import FAMILIES
from .judge import CLEAN, SILENT, TOLD, judge

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--plants", type=int, default=550)
parser.add_argument("--first", type=int, default=0, help="the seed of the first plant")
parser.add_argument("--jobs", type=int, default=-1)
arguments = parser.parse_args()

seeds = range(arguments.first, arguments.first + arguments.plants)
counts = collections.defaultdict(collections.Counter)
for verdict in joblib.Parallel(arguments.jobs, return_as="generator")(map(joblib.delayed(judge), seeds)):
    if verdict.outcome != CLEAN:
        print(f"{verdict.family} {verdict.seed}, {verdict.outcome}: {verdict.reason}", flush=True)
    for row in (verdict.family, "all"):
        counts[row].update({verdict.outcome: 1, "steps": verdict.steps})

columns = (CLEAN, TOLD, SILENT, "steps")
print(f"{'family':16}" + "".join(f"{column:>19}" for column in columns))
for row in [*(family.__name__ for family in FAMILIES), "all"]:
    print(f"{row:16}" + "".join(f"{counts[row][column]:>19,}" for column in columns))
raise SystemExit(int(counts["all"][SILENT] > 0))
