"""Finds the long stretches of a run in which nothing is sent, so that they can be skipped."""

import numpy as np

from miniorbit.world import World

SETTLING_S, SETTLING_STEPS = 20, 10  # simulated before and after traffic, whichever is longer
Stretch = tuple[float, float]


def idle_stretches(world: World) -> list[Stretch]:
    """The start and end of each stretch to skip. They lie on the boundaries between steps.

    Around traffic, failures and link changes there is time for rules to be set up and to expire.
    """
    scenario, sessions = world.scenario, world.sessions
    step_s, shortest_s = scenario.motion.step_s, scenario.motion.skip_idle_s
    if not 0 < shortest_s < scenario.run_s or sessions._is_tcp.any():  # their ends are not known
        return []
    moments = [0.0, scenario.run_s, *(timed.at_s for timed in scenario.link_changes)]
    moments += [change.at_s + (change.duration_s or 0) for change in scenario.link_changes]
    moments += [at_s for outage in world.outages for at_s in (outage.from_s, outage.until_s)]
    moments += world.weather.changes_s
    transfers = [*world.flows, *scenario.traffic.pings]
    starts = np.array([*moments, *(t.start_s for t in transfers), *sessions.start_s])
    ends = np.array([*moments, *(t.end_s(scenario.run_s) for t in transfers), *sessions.end_s])
    order = np.argsort(starts := np.minimum(starts, scenario.run_s))
    busy_until = np.maximum.accumulate(np.minimum(ends[order], scenario.run_s))
    settling_s = max(SETTLING_S, SETTLING_STEPS * step_s, 2 * scenario.routing.update_interval_s)
    first = np.ceil((busy_until[:-1] + settling_s + scenario.routing.idle_timeout_s) / step_s)
    last = np.floor((starts[order][1:] - settling_s) / step_s)
    long = (last - first) * step_s >= shortest_s
    return list(zip((first[long] * step_s).tolist(), (last[long] * step_s).tolist(), strict=True))
