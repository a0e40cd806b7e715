"""A small, quick scenario with a dish, for the tests of access links in both engines."""

import numpy as np
from relays import bent_pipe, ping

ROOMY = {"buffer_packets": 2000, "downlink_mbps": 200, "uplink_mbps": 200}


def dish(duration_s, access, *, flows=(), interval_s=0.01, **tables):
    """The orbits stand still unless `motion` says otherwise."""
    return bent_pipe(
        duration_s,
        access={"hosts": ["dish"], **access},
        links=ROOMY,
        traffic={
            "pings": [ping("dish", "pop", interval_s)] if interval_s else [],
            "flows": [{"source": "pop", "destination": "dish", **flow} for flow in flows],
        },
        **{"motion": {"orbit_speed": 0}, **tables},
    )


def pings_of(run):
    """When each ping was sent, and its round trip: NaN if it was lost."""
    table = run.tables["pings"]
    return np.array(table["time_s"]), np.array(table["rtt_ms"], float)
