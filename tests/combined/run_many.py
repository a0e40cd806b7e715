"""Simulates many drawn scenarios, prints each breach of a check, and totals the checks.

The folder of a scenario with a breach is kept. It holds scenario.toml, its data files and its runs.
"""

import argparse
import os
import shutil
import sys
import tempfile
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from congested import try_congested_seed
from trials import APPS, NAMES, Breach, Score, try_seed, try_seed_without_failures


def try_and_tidy(seed, out, apps, trial):
    folder = out / f"seed{seed}"
    try:
        score = trial(seed, folder, apps)
    except Exception:
        score = Score(breaches=[Breach(seed, ",".join(apps), "crash", traceback.format_exc())])
    if not score.breaches:
        shutil.rmtree(folder)
    return score


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="the number of scenarios")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first scenario")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    parser.add_argument("--apps", default=",".join(APPS), help="routing apps, with commas between")
    kind = parser.add_mutually_exclusive_group()
    for flag, trial, purpose in [
        ("--congested", try_congested_seed, "draw overloaded networks"),
        ("--without-failures", try_seed_without_failures, "leave the failures out"),
    ]:
        explained = f"{purpose}, and look only for loops"
        kind.add_argument(flag, dest="trial", action="store_const", const=trial, help=explained)
    parser.set_defaults(trial=try_seed)
    options = parser.parse_args()
    out, total, began = Path(tempfile.mkdtemp(prefix="miniorbit-combined-")), Score(), time.time()
    seeds = range(options.first, options.first + options.count)
    trial = partial(try_and_tidy, out=out, apps=options.apps.split(","), trial=options.trial)
    with ProcessPoolExecutor(options.jobs) as pool:
        for seed, score in zip(
            seeds, (pool.map if options.jobs > 1 else map)(trial, seeds), strict=True
        ):
            total.add(score)
            if score.breaches:
                scenario = f"  {out / f'seed{seed}' / 'scenario.toml'}"
                print(*score.breaches, scenario, sep="\n", flush=True)
    breached = Counter(breach.check for breach in total.breaches)
    print(f"\n{'Check':48}{'Runs':>8}{'Verdicts':>10}{'Runs in breach':>16}")
    for name in NAMES:
        print(f"{name:48}{total.runs[name]:8,}{total.verdicts[name]:10,}{breached[name]:16,}")
    print(f"\nScenarios that crashed: {breached['crash']:,}")
    processor_s = sum(os.times()[:4])
    took = f"{time.time() - began:.0f} s, with {processor_s:.0f} s of processor time"
    print(f"{options.count:,} scenarios under {options.apps} took {took}")
    if not total.breaches:
        out.rmdir()
    return bool(total.breaches)


if __name__ == "__main__":
    sys.exit(main())
