"""The messages between the emulation's main process, the control proxy and the controllers.

The control proxy is in the middle: the others are connected only to it. Times are scenario seconds,
and delays are real seconds. An event for a controller travels already pickled, so that the control
proxy need not import the class of the event.
"""

from collections.abc import Sequence
from typing import NamedTuple

from miniorbit._control_channel import ChannelSettings, Retransmissions
from miniorbit.ipc.clock import Clock

# From the emulation to the control proxy.


class TrailerLayout(NamedTuple):
    """Where the control proxy finds the shaper's fields, in bytes before the end of a frame."""

    magic: bytes
    """The last bytes of every frame that has a trailer."""
    due_at: int
    flags_at: int
    counted_bit: int
    detoured_bit: int
    local_bit: int


class Configure(NamedTuple):
    """Tells the control proxy the clusters and sockets. It comes first, and `Listening` answers."""

    cluster_of: list[int]
    addresses: list[tuple[str, int]]
    """Where each cluster's controller listens for OpenFlow."""
    trailer: TrailerLayout
    switch_sockets: list[str]
    wire_socket: str
    """Where the controllers connect for these messages."""
    takeover_s: float
    """The real time for which a cluster stays without a controller after one has died."""
    for_ordinary_app: bool
    """Whether any app knows the network only by OpenFlow: see control/ordinary_channel.py."""
    disconnects_failed: bool
    """Whether a satellite's connection closes when it fails. A policy's stays, and falls silent."""
    engine_tables: tuple[int, ...] | None = None
    """The arguments that open the shaper's `Tables`, if the shaper sees every frame."""
    probes_over_s: float | None = None
    """The scenario's length, if the control proxy is to probe a controller outside the run."""
    counter_tables: tuple[int, ...] | None = None
    """The arguments that open the shaper's `Tables` on any back end, for the ports' counters."""
    follows_hosts: bool = False
    """Whether to delete the app's rules for a host that has moved."""
    meter_factors: tuple[float, float] = (1.0, 1.0)
    """How much larger the trailer makes a frame, and the slowdown: see control/_meters.py."""
    channel: ChannelSettings | None = None
    """In real time. None if control messages only have their propagation delay."""
    message_bytes: dict[int, int] | None = None
    """By OpenFlow type: the size that the channel takes a message to have, if not its own."""
    absent_switches: int = 0
    """How many switches are not started before time 0: see switches/_in_view.py."""


class Delays(NamedTuple):
    """The control delays that hold from now on, and the satellites that have failed."""

    satellites_s: list[float]
    """Between each satellite and its controller."""
    peers_s: list[list[float]]
    """From each controller to each other controller."""
    dead: set[int]


class Notices(NamedTuple):
    """Events for controllers, each as (time of arrival, cluster, pickled event)."""

    events: list[tuple[float, int, bytes]]


class PortState(NamedTuple):
    """What a switch should say about one of its ports."""

    up: bool
    kbps: int


class PortChanges(NamedTuple):
    """Ports whose state is new, by satellite and port number."""

    states: dict[tuple[int, int], PortState]


class SharedSatellites(NamedTuple):
    """The satellites that now serve more than one host."""

    satellites: set[int]


class _HostMoved(NamedTuple):
    """A host has announced itself at a new satellite a while ago, at this time of the shaper's."""

    satellite: int
    mac: int
    ip: int
    announced_ns: int


class KillController(NamedTuple):
    """Ends a cluster's controller, and lets no successor start before `until_s`."""

    cluster: int
    until_s: float


class CountReturned(NamedTuple):
    """Asks how many packets controllers have handed back to these satellites."""

    satellites: list[int]


# From the emulation to every controller.


class Prepare(NamedTuple):
    """Says that step 0 is about to be announced. `clock` is held until the first rules are in."""

    clock: Clock


class Start(NamedTuple):
    """Starts the run, and gives the clock that it runs by."""

    clock: Clock


class OrbitTime(NamedTuple):
    """How far pauses have put the orbits behind the clock, and since when they are paused."""

    behind_s: float = 0.0
    paused_at_s: float | None = None


class Settle(NamedTuple):
    """Asks a controller to answer `Settled` once its switches hold all the rules that it sent."""


class _RunEnds(NamedTuple):
    """From now on the run only waits for its last packets, and signalling no longer counts.

    A controller gets this as an event in `Deliver`, and does not pass it to its apps.
    """

    at_s: float
    is_certain: bool = True
    """False for a controller's own alarm at the scenario's end, since a run may go on."""


class Finish(NamedTuple):
    """Ends the run. A controller answers with its last `Counts`."""


# From the control proxy to a controller.


class Go(NamedTuple):
    """The answer to `Register`: this process now controls its cluster."""

    clock: Clock | None
    """None before the run. A controller that gets a clock here succeeds a failed one."""
    orbit_time: OrbitTime


class Deliver(NamedTuple):
    """An event for the controller's apps."""

    event: bytes


class Die(NamedTuple):
    """Tells a controller to send its `Counts` and then kill itself."""


# From a controller to the control proxy.


class Register(NamedTuple):
    """A controller process asks to take this cluster. It waits for `Go`."""

    cluster: int


class SendToPeers(NamedTuple):
    """An event for other controllers, which each get it after the delay between the two."""

    clusters: list[int]
    event: bytes
    size: int | None = None
    """The bytes that it takes on the control channel, if not those of the pickled event."""
    deadline_s: float | None = None
    """Given for interface nodes' reports, which are of no use after this time."""


class WakeAt(NamedTuple):
    """Sets a timer: the control proxy delivers the event back to the sender at `at_s`."""

    at_s: float
    event: bytes


class PollCounters(NamedTuple):
    """OpenFlow requests for counters, by satellite. The answer is the event `CounterReplies`."""

    requests: dict[int, list[bytes]]
    patience_s: float
    """The real time after which the replies so far are handed over, if some are still missing."""
    unless_idle: frozenset[int] = frozenset()
    """The satellites that need not be asked if they have sent nothing since their last reply."""


class CounterReplies(NamedTuple):
    """OpenFlow replies, each with its satellite and the monotonic time at which it arrives.

    Under a waiting clock, that time is when the switch answered.
    """

    replies: list[tuple[int, float, bytes]]
    idle: Sequence[tuple[int, float]] = ()
    """The satellites that were not asked, each with the time at which its reply would arrive."""
    late: Sequence[int] = ()
    """The satellites whose replies the control channel did not deliver in time."""


# To the emulation. The control proxy forwards a controller's messages at once, in `FromCluster`.


class Listening(NamedTuple):
    """The control proxy's sockets are ready for the switches."""


class AllJoined(NamedTuple):
    """Every switch has heard from its controller."""


class PortEnabled(NamedTuple):
    """A controller has set a port down, or up again, with a port-mod."""

    satellite: int
    port: int
    enabled: bool


class ControllerClosed(NamedTuple):
    """A controller has closed a switch's connection."""

    satellite: int
    monotonic: float


class Returned(NamedTuple):
    """The answer to `CountReturned`."""

    packets: int


class _ChannelTotals(NamedTuple):
    """The control proxy's own answer to `Finish`."""

    last_rules_s: dict[bytes, float]
    """By pickled causes: when the last rule that followed from them was due at its switch."""
    retransmissions: Retransmissions


class Connected(NamedTuple):
    """Every switch of the cluster has finished its OpenFlow handshake."""


class Settled(NamedTuple):
    """The answer to `Settle`."""

    has_acted: bool
    """Whether the controller has sent a rule or a message since it last settled."""


class Lag(NamedTuple):
    """The time that the machine added to one round trip between a controller and a switch."""

    lag_ms: float


class Counts(NamedTuple):
    """What a controller has counted, such as its signalling."""

    counts: dict[str, int]
    is_last: bool
    """True in the answer to `Finish`, and False when the controller is about to die."""
    ledger: bytes = b""
    """A policy's pickled `Ledger` of the rules that followed from each change in the network."""


class Failed(NamedTuple):
    """An app has raised an exception."""

    traceback: str


class Lost(NamedTuple):
    """The control proxy has lost the connection to the cluster's controller."""

    time_s: float


class BriefMe(NamedTuple):
    """A successor asks for the state of its cluster's links and terminals."""


class Resumed(NamedTuple):
    """A successor has taken control."""

    time_s: float


ControllerReport = Connected | Settled | Lag | Counts | Failed | Lost | BriefMe | Resumed


class FromCluster(NamedTuple):
    """A report from or about a controller, with the controller's cluster."""

    cluster: int
    report: ControllerReport
