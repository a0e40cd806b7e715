"""Real TCP flows through one link of 10 Mbit/s between satellites, with a round trip of 40 ms."""

import numpy as np
from bench import small
from support import scenario

BOTTLENECK = "1 7"
PATH = (1, 7), (7, 13), (13, 12)
SLOW_START_S = 5
CASES = {
    "droptail": {},
    "codel": {"queue": "codel"},
    "codel-ecn": {"queue": "codel", "ecn": True},
    "red": {"queue": "red"},
    "red-ecn": {"queue": "red", "ecn": True},
    "droptail-4": {"flows": 4},
    "fq_codel-4": {"flows": 4, "queue": "fq_codel"},
    "fq_codel-ecn-4": {"flows": 4, "queue": "fq_codel", "ecn": True},
}


def tcp_through_a_bottleneck(seconds, flows=1, **links):
    """The buffer holds 120 ms. The delays are set, as the orbits' would add up to 214 ms."""
    changes = [{"link": list(link), "delay_ms": 4} for link in PATH]
    changes[0]["rate_mbps"] = 10
    changes += [{"host": host, "delay_ms": 4} for host in ("paris", "tokyo")]
    ends = {"source": "paris", "destination": "tokyo"}
    return scenario(
        small(),
        duration_s=seconds,
        motion={"orbit_speed": 0},
        failures=[{"link": [1, 0]}, {"link": [1, 2]}],
        links={"isl_mbps": 50, "downlink_mbps": 50, "buffer_packets": 100, **links},
        link_changes=changes,
        traffic={"flows": [ends] * flows, "pings": [ends]},
    )


def figures(run, from_s):
    """The figures of a run after its slow start."""

    def after(table, column, key, value):
        cells = zip(*(run.tables[table][name] for name in (column, key, "time_s")), strict=True)
        span_s = from_s, run.scenario.run_s + 0.5
        return [cell for cell, own, at_s in cells if own == value and span_s[0] < at_s < span_s[1]]

    flows = run.tables["flows"]["flow"]
    mbps = np.array([np.mean(after("throughput", "mbps", "flow", flow)) for flow in flows])
    queue = {
        column: [cell or 0 for cell in after("queues", column, "subject", BOTTLENECK)] or [0]
        for column in ("delay_ms", "buffer_drops", "aqm_drops", "ecn_marks")
    }
    return {
        "mbps": mbps.sum(),
        "fairness": mbps.sum() ** 2 / len(mbps) / (mbps**2).sum(),
        "tcp_rtt_ms": np.mean([ms for f in flows for ms in after("tcp", "rtt_ms", "flow", f)]),
        "delay_ms": np.mean(queue.pop("delay_ms")),
        **{column: sum(cells) for column, cells in queue.items()},
    }
