"""Chooses the series that fit into the page's charts, and says which are left out."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from miniorbit.errors import some_of
from miniorbit.live._senders import Senders
from miniorbit.measurements import REPLY_PATIENCE_S, PingResult
from miniorbit.probe import MOST_PING_SERIES, RECENT_PINGS, Probe
from miniorbit.scenario.model import Ping

Series = dict[str, Any]
"""A `name`, and the lists `x` and `y`."""
MOST_STARTED = 12  # a chart takes more series than usual for what the user has started
MOST_PINGS_READ = 10_000  # of each series
USUAL_INTERVAL_S = Ping.model_fields["interval_s"].default


def series(name: str, times_s: Sequence[float], values: Sequence[float | None]) -> Series:
    """Returns a series with rounded numbers. A value of None leaves a gap."""
    rounded = [None if value is None else round(value, 3) for value in values]
    return {"name": name, "x": [round(time_s, 2) for time_s in times_s], "y": rounded}


def choose(
    names: Mapping[int, str], started: Sequence[int], others: Sequence[int], most: int
) -> tuple[list[int], str]:
    """Returns the numbers of the series to show, and a sentence on those that are left out.

    `started` are the series that the user has started and that still run, the oldest first.
    `others` fill the room that is left, the most deserving first.
    """
    ranked = list(dict.fromkeys([*reversed(started), *others]))
    room = max(most, min(len(set(started)), MOST_STARTED))
    left_out = some_of((names[number] for number in ranked[room:]), 3)
    return sorted(ranked[:room]), f"Left out: {left_out}." if left_out else ""


def round_trips(probe: Probe, senders: Senders, from_s: float) -> tuple[list[Series], str]:
    """Returns the chosen pings' round trips since `from_s`, and a note on what is left out."""
    now_s, places = senders.now_s(), probe.world.terminals.names
    every = (sending for sending in senders.all() if sending.protocol == "ping")
    pings = {n: p for n, p in enumerate(every) if p.start_s <= now_s and p.end_s > from_s}
    names = {n: " to ".join(places[end] for end in ping.ends) for n, ping in pings.items()}
    started = [n for n, ping in pings.items() if ping.by_hand and ping.end_s > now_s]
    latest_first = sorted(pings, key=lambda n: -min(pings[n].end_s, now_s))
    shown, note = choose(names, started, latest_first, MOST_PING_SERIES)

    intervals_s = [USUAL_INTERVAL_S, *(p.interval_s for p in probe.world.scenario.traffic.pings)]
    # The emulator only estimates where in a log the last pings begin, so ask for more than enough.
    wanted = math.ceil(1.5 * (now_s - from_s + REPLY_PATIENCE_S) / min(intervals_s))
    results = probe.recent_pings(shown, min(wanted, MOST_PINGS_READ)) if shown else []
    found, known_from_s = [], from_s
    for number, result in zip(shown, results, strict=True):
        if len(result.samples) > MOST_PINGS_READ / 2:  # its earlier pings may not have been read
            first_s = result.samples[0][0]
            known_from_s = max(known_from_s, first_s if first_s > pings[number].start_s + 1 else 0)
        if (thinned := _thinned(names[number], result, from_s))["sent"]:
            found.append(thinned)
    if known_from_s > from_s:
        note += f" Some pings before {known_from_s:,.0f} s are left out, whether lost or not."
    return found, note.strip()


def _thinned(name: str, result: PingResult, from_s: float) -> Series:
    """Splits the pings since `from_s` into batches, and keeps each one's slowest reply and a loss.

    So the chart shows every stretch with losses, however many pings there are.
    """
    samples = [sample for sample in result.samples if sample[0] >= from_s]
    size, kept = max(1, math.ceil(len(samples) / RECENT_PINGS)), []
    for first in range(0, len(samples), size):
        batch = samples[first : first + size]
        lost = [sample for sample in batch if sample[1] is None]
        answered = sorted((s for s in batch if s[1] is not None), key=lambda s: s[1] or 0)
        kept += sorted(lost[:1] + answered[-1:], key=lambda sample: sample[0])
    counts = {"sent": len(samples), "lost": sum(rtt is None for _, rtt in samples)}
    return series(name, [at_s for at_s, _ in kept], [rtt for _, rtt in kept]) | counts
