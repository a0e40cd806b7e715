"""The control proxy as release 0.1 had it, whose methods take a message's values one by one.

It is kept for programs that import `miniorbit.topology.relay`. The work is done in
`topology/control/relay.py`.
"""

from typing import TYPE_CHECKING, Any

from miniorbit.ipc import messages
from miniorbit.ipc._named_messages import from_name
from miniorbit.ipc.clock import Clock

if TYPE_CHECKING:  # mypy knows the emulator by its folder in the checkout
    from topology.control import relay
    from topology.control.relay import WireEnd
    from topology.engine.layout import TRAILER
else:
    from miniorbit.topology.control import relay
    from miniorbit.topology.control.relay import WireEnd
    from miniorbit.topology.engine.layout import TRAILER


class Relay:
    """Turns each call into a message for today's control proxy, which answers in today's types."""

    def __init__(self) -> None:
        self._relay = relay.Relay()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._relay, name)

    def delay_s(self, satellite: int) -> float:
        return self._relay.delay_s(satellite)

    def joined(self, switch: Any) -> None:
        self._relay.joined(switch)

    def lost(self, end: WireEnd) -> None:
        self._relay.lost(end)

    def on_configure(self, emulation: WireEnd, settings: dict[str, Any]) -> None:
        fields = {"for_ordinary_app": False, "disconnects_failed": False, **settings}
        trailer = TRAILER._replace(magic=fields.pop("magic"))
        self._relay.on_configure(emulation, messages.Configure(trailer=trailer, **fields))

    def on_delays(
        self, _: WireEnd, satellites_s: list[float], peers_s: list[list[float]], dead: set[int]
    ) -> None:
        self._relay.on_delays(_, messages.Delays(satellites_s, peers_s, dead))

    def on_start(self, sender: WireEnd, clock: Clock) -> None:
        self._relay.on_start(sender, messages.Start(clock))

    def on_orbit_time(self, sender: WireEnd, behind_s: float, paused_at_s: float | None) -> None:
        self._relay.on_orbit_time(sender, messages.OrbitTime(behind_s, paused_at_s))

    def on_broadcast(self, _: WireEnd, *message: Any) -> None:
        self._relay.on_broadcast(_, from_name(*message))

    def on_notices(self, _: WireEnd, notices: list[tuple[float, int, bytes]]) -> None:
        self._relay.on_notices(_, messages.Notices(notices))

    def on_ports(self, _: WireEnd, changes: list[tuple[int, int, bool]]) -> None:
        states = {}
        for satellite, port, up in changes:
            known = self._relay.channels.ports[satellite].get(port)
            states[satellite, port] = messages.PortState(up, known.kbps if known else 0)
        self._relay.on_ports(_, messages.PortChanges(states))

    def on_kill(self, _: WireEnd, cluster: int, until_s: float) -> None:
        self._relay.on_kill(_, messages.KillController(cluster, until_s))

    def on_hello(self, controller: WireEnd, cluster: int) -> None:
        self._relay.on_hello(controller, messages.Register(cluster))

    def on_send(self, sender: WireEnd, clusters: list[int], event: bytes) -> None:
        self._relay.on_send(sender, messages.SendToPeers(clusters, event))

    def on_wake(self, sender: WireEnd, at_s: float, event: bytes) -> None:
        self._relay.on_wake(sender, messages.WakeAt(at_s, event))

    def on_tell(self, sender: WireEnd, *message: Any) -> None:
        self._relay.on_tell(sender, from_name(*message))
