"""A tiny scenario for tests of users' policies, and a short way to write their files."""

import textwrap

from support import ROOT

import miniorbit

TINY = ROOT / "tests/ryu_apps/cases/small.toml"
HEAD = "import json, os, random\nfrom pathlib import Path\nfrom miniorbit.routing import *\n"
HEAD += "HERE = Path(__file__).parent\n"
DETOUR = """
def via(topology, start, middle, end):
    return topology.least_delay_path(start, middle)[:-1] + topology.least_delay_path(middle, end)
"""


def tiny(**settings):
    """18 satellites under one controller. Paris, under sat1, pings Tokyo, under sat12."""
    own = {key.replace("__", "."): value for key, value in settings.items()}
    return miniorbit.load_scenario(TINY, {"duration_s": 2, "motion.orbit_speed": 1, **own})


def write(file, text, head=HEAD):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text((head if file.suffix == ".py" else "") + textwrap.dedent(text))
    return file


def write_detour(file, middle, before="", members=""):
    """A policy that sends Paris's packets through the satellite that the code `middle` gives."""
    body = f"""
class Detour(SourceRouting):
    {members}
    def choose_path(self, start, end, current):
        return via(self.topology, start, ({middle}) if start == 1 else start, end)
"""
    return write(file, DETOUR + textwrap.dedent(before) + body)


def stops(run):
    """The satellites on the paths from Paris."""
    paths = run.tables["paths"]
    own = [path for source, path in zip(paths["source"], paths["path"], strict=True) if source == 0]
    return {int(satellite) for path in own for satellite in path.split()}
