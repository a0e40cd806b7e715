"""Reads the traces of a scenario's `[access]` table, and decides what is left of its other keys.

A trace is replayed as it was measured. It has its own jitter, outages and losses, so the named
model's are not added to it. Those that the user has set are.
"""

from pathlib import Path
from typing import Any

from miniorbit.errors import InputError, caution, note
from miniorbit.files._traces.columns import NoSuchColumn
from miniorbit.files._traces.curves import Reading, Trace
from miniorbit.files._traces.facts import facts
from miniorbit.files._traces.one_column import DELAYS
from miniorbit.files.cache import read_once
from miniorbit.files.selection import Selection
from miniorbit.files.traces import _read
from miniorbit.scenario import Scenario
from miniorbit.scenario.access import MODELS, TRACE_KEYS, Access
from miniorbit.scenario.load import complaint
from miniorbit.world.shaping import HOST_DIRECTIONS

USUAL_DELAY_STEP_MS = 10
DISTURBANCES = {
    ("outage_ms", "outage_spread", "outage_packets"): ("rate", "delay"),
    ("jitter_ms",): ("delay",),
    ("burst_every_s", "burst_ms"): ("loss",),
    ("loss",): ("loss",),
}
"""The keys of each disturbance, and the quantities whose trace already shows that disturbance."""
REPLACED_BY = {
    "uplink_mbps": [("up", "rate")],
    "downlink_mbps": [("down", "rate")],
    "rate_spread": [(way, "rate") for way in HOST_DIRECTIONS],
    **{
        key: [(way, "delay") for way in HOST_DIRECTIONS]
        for key in ("delay_ms", "slot_delay_ms", "slot_delay_spread")
    },
}
"""The keys that have no effect if the traces give all of these."""


def read_traces(scenario: Scenario) -> tuple[Trace, dict[str, Any]]:
    """Reads all traces, and tells the user what they set and which keys they override.

    Returns their curves, and the facts of each file by its key.
    """
    settings, trace, described = scenario.access, Trace(), {}
    for key, reading in _readings(scenario).items():
        file, own = getattr(settings, key), reading.trace
        for warning in reading.warnings:
            caution(warning)
        if not all(c.values.any() for (_, what), c in own.items() if what == "rate"):
            raise InputError(f"{file}: its rate is always 0, so nothing would be sent")
        trace |= own
        described[key] = facts(Path(file), reading)
        gives = ", ".join(f"{way}link {what}" for way, what in sorted(own))
        seconds = described[key]["length_s"]
        note(f"{file}: is {reading.form}, sets the {gives}, and repeats after {seconds:,.1f} s")
        if key == "delay_file" and settings.delay_step_ms and reading.form != DELAYS:
            caution(f"access.delay_step_ms: has no effect, because {file} has its own times")
    if any(what == "delay" for _, what in trace):
        how = "is added to" if settings.trace_delay == "adds" else "replaces"
        note(f"the trace's delay {how} the path's; see access.trace_delay")
    elif settings.trace_delay:
        raise complaint(scenario, ("access", "trace_delay"), "needs a trace with delays")
    _explain(settings, trace)
    return trace, described


def _readings(scenario: Scenario) -> dict[str, Reading]:
    """Reads each file. `access.trace_columns` applies to those tables that have its columns."""
    settings, readings, refusals = scenario.access, {}, []
    step_ms = settings.delay_step_ms or USUAL_DELAY_STEP_MS
    options = [(None, None), (None, step_ms), ("down", None), ("up", None)]
    selection, is_used = Selection.of(settings.trace_columns, None), False
    for key, option in zip(TRACE_KEYS, options, strict=True):
        if file := getattr(settings, key):
            try:
                readings[key] = read_once(_read, file, scenario.encoding, *option, selection)
                is_used |= bool(readings[key].columns)
            except NoSuchColumn as refusal:
                refusals.append((key, option, refusal))
    for key, option, missing in refusals:
        if not is_used:
            raise missing
        readings[key] = read_once(_read, getattr(settings, key), scenario.encoding, *option)
    if settings.trace_columns and not is_used:
        caution("access.trace_columns: has no effect, because no trace is a table")
    return {key: readings[key] for key in TRACE_KEYS if key in readings}


def beside_trace(settings: Access, trace: Trace, way: str) -> Access:
    """The settings for one direction, without the model's disturbances that the trace has too."""
    left_out = [
        key
        for keys, shown_by in DISTURBANCES.items()
        if any((way, quantity) in trace for quantity in shown_by)
        and not any(_is_users_own(settings, key) for key in keys)
        for key in keys
    ]
    return settings.model_copy(update=dict.fromkeys(left_out))


def _is_users_own(settings: Access, key: str) -> bool:
    """A run folder stores the model's values too, so only a different value is the user's."""
    return getattr(settings, key) not in (None, MODELS.get(settings.model or "", {}).get(key))


def _explain(settings: Access, trace: Trace) -> None:
    for key, curves in REPLACED_BY.items():
        if _is_users_own(settings, key) and all(curve in trace for curve in curves):
            caution(f"access.{key}: has no effect, because the trace gives the {curves[0][1]}")
    traced = {quantity for _, quantity in trace}
    for keys, shown_by in DISTURBANCES.items():
        if traced.isdisjoint(shown_by) or not getattr(settings, keys[0]):
            continue
        if any(_is_users_own(settings, key) for key in keys):
            note(f"access.{keys[0]}: is added to what the trace shows")
        else:
            note(
                f"access.{keys[0]}: the model's value is not added to the trace, which has its own"
            )
