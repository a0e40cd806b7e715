"""Short ways to write a scenario, run the command and read a table."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import pytest

from miniorbit import load_scenario
from miniorbit.scenario import Scenario

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "miniorbit"]


def cannot_run(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def scenario(base=None, **tables):
    """`links={"isl_mbps": 5}` sets `links.isl_mbps`. Without a base the ground is empty."""
    overrides = {} if base else {"ground.terminals": 0, "ground.gateways": 0}
    for name, value in tables.items():
        if isinstance(value, dict):
            overrides |= {f"{name}.{key}": item for key, item in value.items()}
        else:
            overrides[name] = value
    return load_scenario(base or Scenario(), overrides)


def sites(**places):
    return [
        {"name": name, "latitude_deg": float(latitude), "longitude_deg": float(longitude)}
        for name, (latitude, longitude) in places.items()
    ]


def command(*words, **options):
    return subprocess.run(
        [*COMMAND, *map(str, words)], capture_output=True, text=True, check=False, **options
    )


def table(folder, name):
    with (folder / f"{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))
