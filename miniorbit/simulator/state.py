"""The arrays that the compiled loop works on. Times are nanoseconds of scenario time."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from miniorbit.errors import InputWarning
from miniorbit.measurements import CAUSES
from miniorbit.simulator import _compiling
from miniorbit.space.ports import PORTS

Function = TypeVar("Function", bound=Callable[..., Any])
Records = NDArray[Any]

NONE = -1
_ADD_HEADER = -2  # as a rule's port: write the rule's path into the packet, and follow that
PRIORITIES = 3
HUGE_PAGE_BYTES = 1 << 21
_CACHE_LINE_BYTES = 64
PATH_WORDS = 8  # two bits a hop: enough for the largest hop limit

# The kinds of event. The kinds up to HELD are packets; a HELD packet waits for its controller.
AT_SWITCH, AT_TERMINAL, QUEUED, HELD, SEND, LINK_FREE, INSTALL, REMOVE, FREE = range(9)
# A packet's stage: on its source's access link, in the network, or on its destination's.
LEAVING, CROSSING, ARRIVING = range(3)
# Orders from the controllers are INSTALL and REMOVE, and these two for a HELD packet.
RESUBMIT, DISCARD = 9, 10

# A packet's key packs its flow, the link id of its in-port, and its label.
FLOW_SHIFT, LINK_SHIFT = 34, 16
LINK_MASK, LABEL_MASK = (1 << FLOW_SHIFT - LINK_SHIFT) - 1, (1 << LINK_SHIFT) - 1
# A rule's head packs the number of its shape, its satellite, its in-port, a bit that says whether
# packets must have a label, and the label. Rules of one shape have the same table and priority,
# and match the same fields.
SHAPE_SHIFT, SATELLITE_SHIFT, PORT_SHIFT, LABELLED = 40, 20, 17, LABEL_MASK + 1
SATELLITE_MASK, PORT_MASK = (1 << SHAPE_SHIFT - SATELLITE_SHIFT) - 1, 7
EXACT_SHAPE, COUNTER_SHAPE, LAST_SHAPE = 0, 1, 2**22  # table rules have the shapes from 2 on

SHAPED = 2  # a link's `up`, if the link is up and the scenario changes it at some time
CERTAIN_LOSS = 1 << 32  # a link's `loss` is a share of this

_QUEUE_CHAINS = 32  # in each managed link's hash table of flow queues

CACHE_BITS = 15  # the flow cache has 2 to this power pairs of slots
CACHED_RULES = 3


def inlined(function: Function) -> Function:
    """Compiles a function of the loop with numba, to be inlined into its callers.

    Nothing in the loop allocates, so numba's reference counting is turned off.
    """
    return cast(Function, _compiling.LoopFunction(function, forceinline=True))


def outlined(function: Function) -> Function:
    """Like `inlined`, but without forced inlining, so that rare calls do not enlarge the loop."""
    return cast(Function, _compiling.LoopFunction(function))


def cached(function: Function, **options: Any) -> Function:
    """Compiles a function with numba, and caches the machine code on disk if it can."""
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # numba has found no folder that it may write to
        warnings.warn(
            "there is no folder to keep the compiled simulator in, so every run compiles it again; "
            "set NUMBA_CACHE_DIR to a writable one",
            InputWarning,
            stacklevel=1,
        )
        return cast(Function, numba.njit(**options)(function))


@inlined
def unsigned(number: int) -> int:
    """Casts an index or dividend that is never negative, so that numba omits its sign checks."""
    return np.uint64(number)  # type: ignore[return-value]


def _record(wide: str, narrow: str = "", **arrays: int) -> np.dtype[np.void]:
    """A record type with int64 fields (`wide`), int32 fields (`narrow`) and int64 arrays."""
    fields: list[Any] = [(name, np.int64) for name in wide.split()]
    fields += [(name, np.int32) for name in narrow.split()]
    return np.dtype(fields + [(name, np.int64, (n,)) for name, n in arrays.items()], align=True)


def _in_cache_lines(fields: list[Any]) -> np.dtype[np.void]:
    """Pads a record to whole cache lines. The fields that every hop uses fill the first line."""
    return np.dtype(
        [*fields, ("padding", np.uint8, (-np.dtype(fields).itemsize % _CACHE_LINE_BYTES,))],
        align=True,
    )


def aligned_zeros(count: int, record: np.dtype[Any]) -> Records:
    """Makes a zeroed array that starts on a huge page, or on a cache line if the array is small.

    The alignment matters because the loop spends most of its time waiting for memory. But clearing
    a huge page for each small array would slow a learner's many short runs.
    """
    size = count * record.itemsize
    boundary = HUGE_PAGE_BYTES if size > HUGE_PAGE_BYTES // 8 else _CACHE_LINE_BYTES
    memory = np.zeros(size + 2 * boundary, np.uint8)  # numpy asks for huge pages from 4 MB
    start = -memory.ctypes.data % boundary
    return memory[start : start + size].view(record)


HEADER = _record(
    "cursor first_free free rules hop_limit first_uplink hops loops latency_bin_ns logged "
    "first_free_order free_orders first_free_rule timed counter_idle_ns batch walks "
    "random relays has_access flows tells_connections_apart counts_every_rule "
    "first_own_link first_access_link queues_code",
    drops=len(CAUSES),
)
EVENT = _in_cache_lines(
    [(name, np.int64) for name in ("due", "key", "propagation", "transmission")]
    + [(name, np.int32) for name in ("next", "kind", "bytes", "hops", "stream")]
    + [("priority", np.int16), ("route_hops", np.int8), ("was_held", np.int8)]
    + [("path", np.int64, (PATH_WORDS,))]
    + [(name, np.int64) for name in ("born", "queueing", "number", "earlier", "beam_delay")]
    + [(name, np.int32) for name in ("target", "first_satellite", "sender", "receiver")]
    + [(name, np.int32) for name in ("legs", "earlier_hops", "stage")]
    + [("ecn", np.uint8)]
)
"""A packet, a timer or an order. `target` is the link or satellite that it concerns.

`sender`, `receiver`, `path` and `hops` are those of a packet's present leg: see world/legs.py.
`earlier` is a digest of its earlier legs. `stage` says which access links it has passed.
`beam_delay` is kept while the packet waits for its receiver's own link. `route_hops` is the length
of the path in the packet's header, or 0. `was_held` says whether it has been to a controller.
`ecn` is as in the IP header: 0 if the packet may not be marked, 2 if it may, and 3 once it is.
"""
LINK = _in_cache_lines(
    _record("busy_until delay ps_per_byte packets bytes", "peer up waiting is_managed").descr
    + _record(
        "buffer drops dropped_bytes loss last_exit waited_ns longest_wait_ns",
        "held_credit setup_drops",
        backlog=PRIORITIES,
        backlog_bytes=PRIORITIES,
    ).descr
    + [(name, np.int32, (PRIORITIES,)) for name in ("head", "tail")]
)
"""One direction of a link. `buffer` and `backlog` are in nanoseconds at the present rate.

`links._overflow` explains `held_credit` and `setup_drops`. A link that `is_managed` has had another
discipline than drop-tail, and keeps its packets by its row of `State.queues`.
"""
_QUEUE = np.dtype(
    _record(
        "kind ecn target_ns interval_ns quantum_bytes flows packet_ns salt random marks aqm_drops "
        "kind_in_force flows_in_force largest_bytes rejected",
        first=2 * PRIORITIES,
        last=2 * PRIORITIES,
        unmarked=PRIORITIES,
        last_arrival=PRIORITIES,
    ).descr
    + [(f"red_{name}", np.float64) for name in ("min_bytes", "max_bytes", "probability", "weight")]
    + [("average_bytes", np.float64, (PRIORITIES,)), ("chains", np.int32, (_QUEUE_CHAINS,))],
    align=True,
)
"""A managed link's settings (see world/_queues.py), and its discipline's state (see _queues.py)."""
RULE = np.dtype(
    _record(
        "head source destination connection mark last_used bytes idle "
        "new_mark rest_of_route cookie read_at read_bytes",
        "next satellite new_label place",
    ).descr
    + [(name, np.int16) for name in ("out_port", "next_table", "counts_flows", "route_hops")],
    align=True,
)
"""A rule or flow counter. It matches on the first five fields. `place` is its index in `timed`.

A rule that adds a header keeps the first 32 hops of its path in `new_mark`, and the others in
`rest_of_route`.
"""
REMOVED = _record("row head")
SHAPE = _record("number table head source destination connection mark")
"""The last five fields are masks: the bits of a packet's fields that rules of this shape match."""
SWITCH = _record("control_delay last_due last_order batch", bytes_by_header=PORTS)
"""A switch's connection to its controller: its delay, and the last order sent over it.

For the live view, it also counts the bytes that packets' headers have sent to each port.
"""
CACHE_ENTRY = np.dtype(
    [
        ("key", np.int64),
        ("version", np.int32),
        ("label", np.int32),
        ("port", np.int16),
        ("count", np.int16),
        ("rules", np.int32, (CACHED_RULES,)),
    ],
    align=True,
)
"""What a switch did with the packet with this key, and the rows of the rules that counted it."""
FLOW = _record("source destination connection")
TERMINAL = _record(
    "sending_beam is_shaped is_antenna node address access_link", satellite=2, delay=2
)
"""A computer on board has `is_antenna` too, since neither uses its satellite's shared links."""
OWN_LINK = LINK
"""On a terminal's own link, a `delay` of NONE stands for the beam's."""
STREAM = _record(
    "source destination flow start interval packets bytes priority reply first_sample "
    "sent delivered latency propagation transmission queueing hops last_path last_path_loops "
    "connection last_born ecn tcp"
)
"""A series of equal packets from one terminal to another, with its counters.

For ping requests, `reply` is the stream of the replies. That stream's round-trip times begin at
index `first_sample` of `State.rtts`. The two directions of a TCP connection are each other's
`reply`, and `tcp` is the connection's number. TCP then sets each packet's time, size and `ecn`.
"""
PATH_CHANGE = _record("born stream first_satellite hops earlier digest gateway", path=PATH_WORDS)
"""The last leg of a stream's new path, or else a new leg that ends at a `gateway`."""


class State(NamedTuple):
    """All the arrays that the compiled loop reads and writes."""

    header: Records
    events: Records
    buckets: NDArray[np.int32]
    occupied: NDArray[np.uint64]
    links: Records
    """The satellites' ports, indexed by link id. Then come the satellites' uplinks, the
    terminals' own links, and the access links."""
    crossed: NDArray[np.int64]
    """For loop detection: by link id, the number of the last path check that crossed the link."""
    switches: Records
    versions: NDArray[np.int32]
    """For each switch, a number that goes up whenever one of its rules changes."""
    rules: Records
    chains: NDArray[np.int32]
    """For each hash value, the row of its first rule."""
    timed: NDArray[np.int32]
    """The rows of the rules with an idle timeout."""
    removed: Records
    shapes: Records
    cache: Records
    flows: Records
    terminals: Records
    streams: Records
    """Sorted by start time. Streams with no packets of their own, such as replies, come last."""
    orders: NDArray[np.int64]
    latency: NDArray[np.int64]
    rtts: NDArray[np.int64]
    path_log: Records
    own_links: Records
    """A part of `links`. Terminal n's own link is at 2n upwards, and at 2n + 1 downwards."""
    legs: NDArray[np.int64]
    """By destination and ground node: the next leg. It is empty unless gateways relay."""
    flow_slots: NDArray[np.int32]
    """A hash table of the rows of `flows` that the loop has added for legs."""
    logged_legs: NDArray[np.int64]
    """A cache of the digests of legs that are in the path log already."""
    tcp: Records
    """See _tcp_calls.py."""
    access_links: Records
    access_points: Records
    """See world/access.py."""
    queues: Records
    """A row for each of `links`."""
