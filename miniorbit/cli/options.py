"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from miniorbit.errors import InputError
from miniorbit.scenario import Scenario, load_scenario, preset_names
from miniorbit.scenario.load import parse_setting


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


ScenarioName = Annotated[
    str, Argument(metavar="SCENARIO", help=f"A TOML file or a preset: {', '.join(preset_names())}.")
]
AppNames = Annotated[
    list[str] | None,
    Option(
        "--app",
        metavar="NAME|FILE.py",
        help="idlb (the default), idlb-plain, idlb-reactive, spf, sspf, minhop, elb, central, "
        "ospf, isis or a file. Repeat it to load several.",
    ),
]
AppList = Annotated[str, Option(metavar="A,B", help="Names or files.")]
Engine = Annotated[str, Option(metavar="emulate|simulate")]
Ryu = Annotated[
    Path | None, Option(metavar="DIR", help="Run Ryu 4.34 from there; see scripts/install_ryu.sh.")
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="A new or empty folder. [default: under ./runs]")
]
Seed = Annotated[int | None, Option(metavar="N", help="In place of the scenario's seed.")]
Duration = Annotated[float | None, Option(metavar="S", help="Run the scenario's first S seconds.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a key, as in links.isl_mbps=20. Repeatable."),
]
Backend = Annotated[str, Option(metavar="auto|kernel|userspace", help="How packets are switched.")]
Slowdown = Annotated[
    Any,
    Option(
        metavar="K|auto",
        parser=_number_or_word,
        help="Take K real seconds for each second of the scenario. auto estimates K.",
    ),
]
_Clock = Annotated[
    str,
    Option(
        metavar="auto|waiting|steady",
        help="waiting stands still when the machine needs more time. auto is waiting, unless "
        "there is a slowdown or the back end is kernel.",
    ),
]
Trunk = Annotated[str, Option(metavar="auto|vhost-user|afxdp", help="For the userspace back end.")]
OneController = Annotated[
    bool, Option("--one-controller", help="Give all switches to one controller.")
]
ObserveLinks = Annotated[bool, Option("--observe-links", help="Switch on Ryu's link discovery.")]
KeepGoing = Annotated[bool, Option("--keep-going", help="Log a Ryu app's exceptions and carry on.")]
_FollowHosts = Annotated[
    bool, Option("--follow-hosts", help="At a handover, delete a Ryu app's rules for the host.")
]
_Bound = Annotated[
    bool, Option("--bound", help="Also show the least drop rate that any routing could reach.")
]
ConfigFile = Annotated[Path | None, Option(metavar="FILE", help="Ryu's configuration file.")]
WsapiPort = Annotated[
    int | None, Option(metavar="PORT", help="The first REST port. [default: 8080]")
]
Verbose = Annotated[bool, Option("--verbose", help="Log Ryu's debugging messages.")]
Live = Annotated[bool, Option("--live", help="Watch the run in a browser, and change it there.")]
LiveAddress = Annotated[
    str | None,
    Option(metavar="HOST:PORT", help="Serve the live view there. [default: 127.0.0.1:8642]"),
]
Pace = Annotated[
    float | None, Option(metavar="K", help="With --live: simulate K seconds in each. [default: 1]")
]
RyuOptions = Annotated[
    list[str] | None,
    Option("--ryu-option", metavar="OPTION", help="Another option of ryu-manager. Repeatable."),
]


def scenario_from(
    name: str, settings: list[str] | None, seed: int | None = None, duration_s: float | None = None
) -> Scenario:
    """Load a scenario, and apply the `--set`, `--seed` and `--duration` options to it."""
    scenario = load_scenario(name, dict(map(parse_setting, settings or [])))
    for flag, key, value in (("--seed", "seed", seed), ("--duration", "stop_s", duration_s)):
        try:
            scenario = scenario if value is None else load_scenario(scenario, {key: value})
        except InputError as error:
            raise InputError(str(error).replace(f"--set: {key}", flag)) from None
    return scenario
