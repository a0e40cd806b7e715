"""The processor time of 120 s of `p1440`, by part, for this checkout and for an earlier commit.

Needs root. Takes six minutes. Arguments: COMMIT [APP]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from probes import PARTS, processor_s

import miniorbit

DURATION_S = 120
ROOT = Path(__file__).parents[2]


def measure(app: str, out: Path) -> dict[str, float]:
    """Runs in a process of its own, with whichever miniorbit that process imports."""
    scenario = miniorbit.load_scenario("p1440", {"stop_s": DURATION_S})
    # A run without a waiting clock may fall so far behind that it fails as it ends.
    with suppress(miniorbit.RunError), miniorbit.network(scenario, app, out=out) as net:
        began, setup = time.monotonic(), processor_s(net.sandbox.pid)
        while net.now() < DURATION_S:
            time.sleep(0.25)
        ended, used = time.monotonic(), processor_s(net.sandbox.pid)
    parts = {part: used[part] - setup[part] for part in [*PARTS.values(), "the rest"]}
    totals = {
        "set-up": setup.total(),
        "In all": used.total(),
        "Real time, set-up aside": ended - began,
    }
    return parts | totals


def built(commit: str, folder: Path) -> Path:
    """Installs that commit's miniorbit into a folder, and returns the folder."""
    (folder / "source").mkdir()
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
    subprocess.run(["tar", "-xC", folder / "source"], input=archive, check=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    alone = ["--no-deps", "--no-build-isolation", "--target", folder / "site"]
    subprocess.run([*pip, *alone, folder / "source"], check=True)
    return folder / "site"


def main(commit: str, app: str = "idlb") -> None:
    with tempfile.TemporaryDirectory() as scratch:
        earlier = os.environ | {"PYTHONPATH": str(built(commit, Path(scratch)))}
        child = [sys.executable, __file__, "--measure", app]
        before, now = (
            json.loads(subprocess.check_output([*child, f"{scratch}/{name}"], env=environment))
            for name, environment in (("before", earlier), ("now", None))
        )
    print(f"| Seconds | This checkout | {commit} | Ratio |\n|---|---|---|---|")
    for part in now:
        print(f"| {part} | {now[part]:.0f} | {before[part]:.0f} | {now[part] / before[part]:.2f} |")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2], Path(sys.argv[3]))))
    elif 2 <= len(sys.argv) <= 3:
        main(*sys.argv[1:])
    else:
        sys.exit(__doc__)
