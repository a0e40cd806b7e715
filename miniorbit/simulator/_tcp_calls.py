"""How the compiled loop calls TCP, which is in _tcp/.

The loop knows TCP only by the address of one C function. So TCP is compiled apart from the loop,
and a run without TCP never compiles it.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from miniorbit.simulator.agenda import allocate, schedule
from miniorbit.simulator.state import NONE, State, inlined

TCP_TIMER = 11  # a kind of event, beside those in state.py; its `target` is the timer's number
TIMERS = 3
CONNECT, ARRIVAL = TIMERS, TIMERS + 1
"""What the loop may report to a connection. A lower number is that of a timer that has gone off."""
ECN_CAPABLE, CONGESTION_EXPERIENCED = 2, 3

STACK = np.dtype(
    [
        *((address, np.int64) for address in ("code", "connections", "segments", "slots")),
        *((name, np.int64) for name in ("slot_count", "slots_used", "needs_room", "bytes", "ecn")),
        ("timers", np.int64, (TIMERS,)),
        ("free_rings", np.int64, (64,)),
    ]
)
"""The one record of `State.tcp`. Before a call, `ecn` is that of the packet that has arrived.

After the call, `bytes` and `ecn` are those of the packet to send, and `timers` has the time for
each timer that is to be set, or NONE. With `needs_room`, Python must act before the next call.
"""


@intrinsic  # type: ignore[untyped-decorator]
def _call(_: Any, code: Any, stack: Any, connection: Any, row: Any, request: Any, now: Any) -> Any:
    """Calls the C function at the address `code` with the other five integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        function = builder.inttoptr(arguments[0], ir.FunctionType(word, [word] * 5).as_pointer())
        return builder.call(function, arguments[1:])

    return numba.int64(*[numba.int64] * 6), generate


@inlined
def call_tcp(state: State, index: int, request: int, now: int) -> int:
    """Reports event `index` to its stream's connection, and sets the timers that TCP asks for.

    Returns NONE, or the stream on which the event is to be sent as TCP's next packet.
    """
    stack, number = state.tcp[0], state.events[index]["stream"]
    stack["ecn"] = state.events[index]["ecn"]
    connection = state.streams[number]["tcp"]
    stream: int = _call(stack["code"], state.tcp.ctypes.data, connection, index, request, now)
    for timer in range(TIMERS):
        if stack["timers"][timer] != NONE:
            row = allocate(state)
            state.events[row]["stream"], state.events[row]["target"] = number, timer
            schedule(state, row, TCP_TIMER, stack["timers"][timer])
    if stream != NONE:
        state.streams[stream]["bytes"], state.streams[stream]["ecn"] = stack["bytes"], stack["ecn"]
    return stream
