"""TCP flows through links of 10 Mbit/s between satellites, with a round trip of 40 ms.

Each case has two hosts and two satellites of its own, so that one run serves all cases.
"""

import numpy as np
from bench import small
from support import scenario, sites

import miniorbit

SLOW_START_S = 5
STAGGER_S = 0.75  # between the cases' starts, so that starting iperf3 does not stall the machine
CASES = {
    "droptail": (1, {}),
    "codel": (1, {"queue": "codel"}),
    "codel-ecn": (1, {"queue": "codel", "ecn": True}),
    "red": (1, {"queue": "red"}),
    "red-ecn": (1, {"queue": "red", "ecn": True}),
    "droptail-4": (4, {}),
    "fq_codel-4": (4, {"queue": "fq_codel"}),
    "fq_codel-ecn-4": (4, {"queue": "fq_codel", "ecn": True}),
}
"""Each case's number of flows, and the keys of its link."""


def tcp_through_bottlenecks(seconds, cases):
    """Case n has the link from satellite 2n to 2n + 1. Its buffer holds 120 ms."""
    still = scenario(small(), motion={"orbit_speed": 0, "step_s": 10})
    satellites = miniorbit.snapshot(still, 0).nodes
    places, flows, changes = {}, [], []
    for number, case in enumerate(cases):
        count, keys = CASES[case]
        link = [2 * number, 2 * number + 1]
        ends = {"source": f"from{number}", "destination": f"to{number}"}
        for host, satellite in zip(ends.values(), link, strict=True):
            x, y, z = satellites[satellite]["position_km"]
            places[host] = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).round(2)
            changes.append({"host": host, "delay_ms": 5})
        changes.append({"link": link, "delay_ms": 10, "rate_mbps": 10, **keys})
        flows += [ends | {"start_s": number * STAGGER_S, "duration_s": seconds}] * count
    return scenario(
        still,
        duration_s=seconds + len(cases) * STAGGER_S,
        routing={"update_interval_s": 10},  # nothing changes, so spare the machine
        ground={"sites": sites(**places)},
        links={"isl_mbps": 50, "uplink_mbps": 50, "downlink_mbps": 50, "buffer_packets": 100},
        link_changes=changes,
        traffic={"flows": flows},
    )


def figures(run, number):
    """The figures of the run's case with this number, after slow start."""

    def after(table, column, key, value):
        cells = zip(*(run.tables[table][name] for name in (column, key, "time_s")), strict=True)
        return [cell for cell, own, at_s in cells if own == value and from_s < at_s <= until_s]

    flows = [n for n, host in enumerate(run.tables["flows"]["source"]) if host == f"from{number}"]
    first = run.scenario.traffic.flows[flows[0]]
    from_s, until_s = first.start_s + SLOW_START_S, first.start_s + first.duration_s
    mbps = np.array([np.mean(after("throughput", "mbps", "flow", flow)) for flow in flows])
    link = f"{2 * number} {2 * number + 1}"
    queue = {
        column: [cell or 0 for cell in after("queues", column, "subject", link)] or [0]
        for column in ("delay_ms", "buffer_drops", "aqm_drops", "ecn_marks")
    }
    return {
        "mbps": mbps.sum(),
        "fairness": mbps.sum() ** 2 / len(mbps) / (mbps**2).sum(),
        "tcp_rtt_ms": np.mean([ms for f in flows for ms in after("tcp", "rtt_ms", "flow", f)]),
        "delay_ms": np.mean(queue.pop("delay_ms")),
        "drops": sum(queue["buffer_drops"]) + sum(queue["aqm_drops"]),
        **{column: sum(cells) for column, cells in queue.items()},
    }
