"""What the scenario's keys for the control channel mean for a run, in either engine."""

import math
from collections.abc import Iterable

from miniorbit._control_channel import ChannelSettings, Retransmissions
from miniorbit.routing.control import message_sizes as sizes
from miniorbit.scenario.model import Routing
from miniorbit.space.clusters import Clusters
from miniorbit.world import World

RETRANSMISSIONS = "retransmissions"  # a kind of signalling, listed only for a run that has any
RARE = 1e-3  # a controller does not wait for a run of losses that is less likely than this


def channel_settings(world: World) -> ChannelSettings | None:
    """None if control messages only have their propagation delay."""
    routing = world.scenario.routing
    if not (routing.control_rate_mbps or routing.control_loss or routing.compute_ms):
        return None
    return ChannelSettings(
        rate_bps=1e6 * (routing.control_rate_mbps or math.inf),
        loss=routing.control_loss,
        timeout_s=routing.control_timeout_ms / 1000,
        compute_s=routing.compute_ms / 1000,
        seed=world.scenario.seed,
        cluster_of=world.clusters.of.tolist(),
        controller_at=world.clusters.controller.tolist(),
        poll_bytes=sizes.POLL,
        report_bytes=sizes.PORT_REPORT,
        warmup_s=world.scenario.warmup_s,
    )


def allowance_s(routing: Routing) -> float:
    """How much longer a message between controllers may take, for computing and for losses."""
    losses = round(math.log(RARE, routing.control_loss)) if routing.control_loss else 0
    return (routing.compute_ms + losses * routing.control_timeout_ms) / 1000


def times_hops(clusters: Clusters, counted: Iterable[Retransmissions]) -> tuple[int, int]:
    """The retransmissions as signalling: in messages times hops, and in bytes times hops."""
    messages = all_bytes = 0
    for part in counted:
        for way, count in part.messages.items():
            messages += count * int(clusters.hops[way])
            all_bytes += part.bytes[way] * int(clusters.hops[way])
    return messages, all_bytes
