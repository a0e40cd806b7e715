"""How the compiled loop calls the managed queues, which are in _queues.py.

The loop knows them only by the address of one C function. So they are compiled apart from the loop,
and a run with only drop-tail queues never compiles them.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from miniorbit.simulator.state import State, inlined

SIGNATURE = numba.int64(*[numba.int64] * 9)
EARLY, NO_ROOM = range(2)
"""Why a queue has rejected a packet. The packet's `target` holds it."""
CONGESTED = -1  # as a link's `held_credit`


@intrinsic
def _call(_: Any, code: Any, words: Any) -> Any:
    """Calls the C function at the address `code` with a tuple of 64-bit integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, count = ir.IntType(64), len(words)
        function = builder.inttoptr(
            arguments[0], ir.FunctionType(word, [word] * count).as_pointer()
        )
        return builder.call(
            function, [builder.extract_value(arguments[1], n) for n in range(count)]
        )

    return numba.int64(code, words), generate


@inlined
def call_queue(state: State, number: int, index: int, is_full: bool, now: int) -> int:
    """Offers packet `index` to a managed link, or with NONE says that its transmitter is free.

    Returns the packet to send now, or NONE. The packets to drop are on the queue's list `rejected`.
    """
    words = (
        state.header.ctypes.data,
        state.events.ctypes.data,
        state.streams.ctypes.data,
        state.links.ctypes.data,
        state.queues.ctypes.data,
        number,
        index,
        numba.int64(is_full),
        now,
    )
    chosen: int = _call(state.header[0]["queues_code"], words)
    return chosen
