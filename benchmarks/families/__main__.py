"""Judge the governor on random plants: python -m benchmarks.families [--plants 500] [--first 0]"""

import argparse
import collections
import logging
import math

import joblib

from .judge import MOST, VERDICTS, Verdict, judge, trial_of


def judge_seed(seed):
    logging.getLogger("rg_gym").setLevel(logging.ERROR)
    family, trial = trial_of(seed)
    try:
        return family, trial.steps, judge(trial)
    except Exception as error:
        return family, 0, Verdict("crashed", repr(error))


parser = argparse.ArgumentParser(
    description=__doc__,
    epilog="\n".join(f"{name:10}{meaning}" for name, meaning in VERDICTS.items()),
    formatter_class=argparse.RawDescriptionHelpFormatter,
)
parser.add_argument("--plants", type=int, default=500)
parser.add_argument("--first", type=int, default=0, help="the seed of the first plant")
parser.add_argument("--jobs", type=int, default=-1)
arguments = parser.parse_args()

seeds = range(arguments.first, arguments.first + arguments.plants)
counts = collections.defaultdict(collections.Counter)
decisions = collections.defaultdict(collections.Counter)
results = joblib.Parallel(arguments.jobs, return_as="generator")(map(joblib.delayed(judge_seed), seeds))
for seed, (family, steps, verdict) in zip(seeds, results, strict=True):
    if verdict.outcome != "clean":
        print(f"{family} {seed}, {verdict.outcome}: {verdict.reason:.160}", flush=True)
    for row in (family, "all"):
        counts[row][verdict.outcome] += 1
    if verdict.outcome == "clean":
        for setting, episode in zip(("the defaults", 'reserve="worst"'), verdict.episodes, strict=False):
            decisions[setting].update(steps=steps, left_plan=episode.left_plan, uncertified=episode.uncertified)

print(f"{'family':16}" + "".join(f"{column:>10}" for column in VERDICTS))
for row in [*sorted(counts.keys() - {"all"}), "all"]:
    print(f"{row:16}" + "".join(f"{counts[row][column]:>10,}" for column in VERDICTS))
for setting, counted in decisions.items():
    print(
        f"Clean plants at {setting}: of {counted['steps']:,} decisions, no kappa passed at {counted['left_plan']:,}, "
        f"and {counted['uncertified']:,} were not certified."
    )
totals = {kinds: sum(counts["all"][kind] for kind in kinds) for kinds in MOST}
raise SystemExit(int(any(totals[kinds] > math.ceil(share * arguments.plants) for kinds, share in MOST.items())))
