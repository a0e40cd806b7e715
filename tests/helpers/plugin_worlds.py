"""What the tests of plug-ins share: a small moving world, and short ways to write a rule."""

import textwrap

from support import ROOT, scenario

from miniorbit.world import World
from miniorbit.world.motion import Motion

EXAMPLES = {
    "ground.handover": str(ROOT / "examples/early_handover.py"),
    "clusters.placement": str(ROOT / "examples/border_controllers.py"),
    "constellation.isls": str(ROOT / "examples/short_lasers.py"),
}
KINDS = {
    "choose": ("ground.handover", "HandoverRule", "c"),
    "reconsider": ("ground.handover", "HandoverRule", "c"),
    "place": ("clusters.placement", "PlacementRule", "cluster"),
    "pattern": ("constellation.isls", "LinkRule", "shell"),
    "is_on": ("constellation.isls", "LinkRule", "links"),
}


def moving(duration_s=8, **keys):
    """The demo's 72 satellites, with pings between three sites. `keys` are dotted keys."""
    ends = [("berlin", "lima"), ("lima", "jakarta")]
    base = scenario(
        "demo",
        duration_s=duration_s,
        motion={"start_jitter_s": 0},
        ground={"sites": ["Berlin", "Lima", "Jakarta"], "terminals": 0, "gateways": 0},
        traffic={"flows": [], "pings": [{"source": a, "destination": b} for a, b in ends]},
    )
    return scenario(base, **keys)


def write_rule(folder, method, body, name="mine.py", more=""):
    """Writes a rule whose method begins in line 4. Returns the key that names it, and its value."""
    key, kind, argument = KINDS[method]
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(
        f"import numpy as np\nfrom miniorbit.plugins import {kind}\nclass Mine({kind}):\n"
        f"    def {method}(self, {argument}):\n{textwrap.indent(body, ' ' * 8)}\n{more}"
    )
    return {key: str(folder / name)}


def steps(settings):
    """Yields the world's motion at the start of each step, with the news."""
    motion = Motion(World(settings))
    while motion.next_s < settings.run_s:
        if news := motion.advance():
            yield motion, news


def handovers(settings):
    *_, (motion, _) = steps(settings)
    return motion.handovers


def links_up(settings):
    return [motion.link_up.tolist() for motion, _ in steps(settings)]
