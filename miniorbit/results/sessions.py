"""Works out each traffic session's figures, and whether it met its QoS class's budgets."""

from typing import Any

import numpy as np

from miniorbit.measurements import Measurements
from miniorbit.results._tcp_sessions import tcp_columns
from miniorbit.world import World

PARTS = ("propagation_ms", "transmission_ms", "queueing_ms")


def session_columns(world: World, measured: Measurements) -> dict[str, Any]:
    """Return the columns of sessions.csv, as arrays with an item for each session.

    Delays and hops are means over the delivered packets, and NaN if there were none.
    """
    plan, classes = world.sessions, world.scenario.traffic.classes
    warmup_s, in_warm_up = world.scenario.warmup_s, np.broadcast_to(plan._in_warm_up, len(plan))
    # A session that is left out of the figures keeps its own, so that its row tells its fate.
    own = (plan.bursts.start_s >= warmup_s) | in_warm_up[plan.bursts.session]
    total = {
        name: np.bincount(plan.bursts.session, None if values is None else values * own, len(plan))
        for name, values in vars(measured.bursts).items()
    }
    total["control_ms"] = np.maximum(total["latency_ms"] - sum(total[part] for part in PARTS), 0)
    lost = total["sent"] - total["delivered"] - total["in_flight"]
    delivered = np.where(total["delivered"], total["delivered"], np.nan)
    means = {name: total[name] / delivered for name in ("latency_ms", *PARTS, "control_ms", "hops")}
    delay_ms, loss = np.array([(qos.delay_ms, qos.loss) for qos in classes])[plan.qos_class - 1].T
    kept = (lost <= loss * total["sent"]) & ~(means["latency_ms"] > delay_ms)
    return {
        "session": np.arange(len(plan)),
        "source": plan.source,
        "destination": plan.destination,
        "qos_class": plan.qos_class,
        "start_s": plan.start_s,
        "sent": total["sent"].astype(np.int64),
        "delivered": total["delivered"].astype(np.int64),
        "lost": lost.astype(np.int64),
        **means,
        "within_budget": kept.astype(np.int64),
        **({"in_warmup": in_warm_up.astype(np.int64)} if warmup_s else {}),
        **tcp_columns(world, measured),
    }


def session_summary(world: World, measured: Measurements) -> dict[str, Any] | None:
    """Return the number of sessions and the share within budget, overall and by QoS class.

    A session counts once it has a delivered or lost packet, unless it belongs to the warm-up.
    Returns None if no session counts.
    """
    columns = session_columns(world, measured)
    begun = columns["delivered"] + columns["lost"] > 0
    begun &= np.logical_not(world.sessions._in_warm_up)
    if not begun.any():
        return None
    kept, classes = columns["within_budget"][begun], columns["qos_class"][begun]
    return {
        "count": int(begun.sum()),
        "within_budget": float(kept.mean()),
        "within_budget_by_class": {
            str(number): float(kept[classes == number].mean()) for number in np.unique(classes)
        },
    }
