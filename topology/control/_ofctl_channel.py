"""Lets ovs-ofctl see ports' counters and meters as an ordinary app does.

The wrapper in sandbox/_ofctl_detour.py names a satellite at one socket, the door. It gets the path
of a socket that leads to that switch without any delay, and gives that path to ovs-ofctl.
"""

import asyncio
import contextlib
from collections.abc import Callable
from functools import partial

from miniorbit.ipc.openflow import RawMessage, Splitter

from .._names import switch_name
from ..sandbox._ofctl_detour import DOOR
from ..sandbox.namespaces import RUN_DIR
from .channel import ChannelState

Reader = asyncio.StreamReader
Writer = asyncio.StreamWriter


async def serve_ofctl(channels: ChannelState) -> None:
    """Opens the door. A satellite's socket is opened when it is first asked for."""
    servers: dict[int, asyncio.Task[asyncio.Server]] = {}

    async def answer(reader: Reader, writer: Writer) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, ValueError):
            satellite = int(await reader.readline())
            if satellite < len(channels.settings.cluster_of):
                path = RUN_DIR / f"{switch_name(satellite)}.corrected"
                if satellite not in servers:
                    opening = asyncio.start_unix_server(partial(_carry, channels, satellite), path)
                    servers[satellite] = asyncio.create_task(opening)
                await servers[satellite]
                writer.write(f"unix:{path}".encode())

    await asyncio.start_unix_server(answer, RUN_DIR / DOOR)


async def _carry(channels: ChannelState, satellite: int, reader: Reader, writer: Writer) -> None:
    def correct(reply: RawMessage) -> None:
        if channels._counters:
            channels._counters.correct(satellite, reply)
        channels._meters.restore(satellite, reply)

    with contextlib.closing(writer), contextlib.suppress(OSError):
        path = RUN_DIR / f"{switch_name(satellite)}.mgmt"
        from_switch, to_switch = await asyncio.open_unix_connection(path)
        await asyncio.gather(
            _copy(reader, to_switch, partial(channels._meters.scale, satellite)),
            _copy(from_switch, writer, correct),
        )


async def _copy(reader: Reader, writer: Writer, change: Callable[[RawMessage], None]) -> None:
    splitter = Splitter()
    with contextlib.closing(writer), contextlib.suppress(OSError):
        while data := await reader.read(1 << 16):
            for message in splitter.feed(data):
                change(message)
                writer.write(message.data)
