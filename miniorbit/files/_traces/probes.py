"""Turns a series of round trips, from ping, irtt or a table, into delays and outages."""

from pathlib import Path

import numpy as np

from miniorbit.arrays import Bools, Floats, Ints
from miniorbit.errors import InputError, caution
from miniorbit.files._traces.curves import LIMITS, WAYS, Curve, Pings, Trace, mean, steps

WRAP = 1 << 16  # of ICMP's sequence numbers
MOST_PINGS = 10_000_000


def unwrapped(number: int, last: int) -> int:
    """Return the count that a 16-bit sequence number stands for: the one nearest to `last`."""
    return last + (number - last + WRAP // 2) % WRAP - WRAP // 2


def check_counts(path: Path, sent: int, answered: int) -> None:
    """Raise an InputError if there are too few or too many pings to replay."""
    if answered < 2:
        raise InputError(f"{path}: has fewer than two answered pings")
    if sent > MOST_PINGS:
        raise InputError(f"{path}: has more than the limit of {MOST_PINGS:,} pings")


def sending_times(count: int, known: Ints, known_s: Floats) -> Floats:
    """Return when each of `count` pings was sent, given the times of the `known` ones.

    The others lie evenly between them, and at the usual interval before and after them.
    """
    every = np.arange(count)
    interval_s = np.median(np.diff(known_s) / np.diff(known))
    outside = every - np.clip(every, known[0], known[-1])
    times_s: Floats = np.interp(every, known, known_s) + outside * interval_s
    return np.maximum.accumulate(times_s)


def replay(
    path: Path,
    pings: Pings,
    only: str | None,
    one_way_ms: tuple[Floats, Floats] | None = None,
    lost_on: dict[str, Bools] | None = None,
) -> Trace:
    """Make the curves that give each ping its measured fate, for both directions or `only` one.

    Each direction gets half of a round trip, unless `one_way_ms` has the delays up and down. A lost
    ping closes a direction for one interval: the one in `lost_on`, or else the uplink.
    """
    (sent_s, rtt_ms), lost = pings, np.isnan(pings.rtt_ms)
    check_counts(path, len(lost), int((~lost).sum()))
    if not 0 <= np.nanmin(rtt_ms) <= np.nanmax(rtt_ms) <= 1000 * LIMITS["rtt"]:
        raise InputError(f"{path}: has a round trip below 0 or above {LIMITS['rtt']} s")
    if not sent_s[-1] > sent_s[0]:
        raise InputError(f"{path}: its time stamps do not advance")
    up_s, down_s = (
        np.interp(sent_s, sent_s[~lost], ms[~lost]) / 1000 for ms in one_way_ms or [rtt_ms / 2] * 2
    )
    times_s = steps(sent_s, rtt_ms).times_s
    turned_s = np.minimum(np.maximum.accumulate(times_s[:-1] + up_s), times_s[-1])
    turned_s = np.concatenate([[0], turned_s[1:], times_s[-1:]])
    closing = dict(lost_on or dict.fromkeys(WAYS, np.zeros_like(lost)))
    closing[only or "up"] = closing[only or "up"] | (lost & ~closing["up"] & ~closing["down"])
    closed = mean(_outages(times_s, lost))
    if closed < 0.8 * lost.mean():
        caution(
            f"{path}: {lost.mean():.1%} of the pings were lost, but the pings are unevenly spaced, "
            f"so the link is out for only {closed:.1%} of the time"
        )
    trace = {
        ("up", "delay"): Curve(times_s, up_s),
        ("down", "delay"): Curve(turned_s, down_s),
        ("up", "loss"): _outages(times_s, closing["up"]),
        ("down", "loss"): _outages(turned_s, closing["down"]),
    }
    return {key: curve for key, curve in trace.items() if only in (None, key[0])}


def _outages(times_s: Floats, lost: Bools) -> Curve:
    """A loss lasts until the next ping, but for no more than about the mean interval.

    Some programs wait for seconds after a lost ping. The link is still out for the share of the
    time that is the share of lost pings.
    """
    mean_s, gaps_s = times_s[-1] / len(lost), np.diff(times_s)
    is_stall = gaps_s > 1.1 * mean_s
    open_again_s = np.where(is_stall, times_s[:-1] + mean_s, times_s[1:])
    # Where the wait comes before a lost ping's time stamp, the outage begins during that wait.
    spare_s = np.append(0, times_s[1:-1] - open_again_s[:-1])
    closed_s = times_s[:-1] - np.clip(mean_s - gaps_s, 0, spare_s)
    edges_s = np.maximum.accumulate(
        np.append(np.column_stack([closed_s, open_again_s]), times_s[-1])
    )
    return Curve(edges_s, np.column_stack([lost, np.zeros(len(lost))]).ravel())
