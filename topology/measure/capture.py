"""Records chosen links to pcap files, with the frames as the satellites would see them."""

import heapq
import re
import struct
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from miniorbit.errors import InputError, RunError, suggest
from miniorbit.space.ports import GROUND, OPPOSITE, link_id
from miniorbit.world import World

from ..engine.layout import TRAILER_BYTES, TRAILER_MAGIC
from ..engine.tables import NOTE_PREFIX
from ..options import LINK_NAME
from ..parts import EmulationParts
from ..switches.trunk import engine_end, tag_of
from ..topo import medium_interface, port_name

FILE_HEADER = struct.pack("=IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
RECORD = struct.Struct("=IIII")


class Target(NamedTuple):
    """A link or host that `--capture` names."""

    name: str
    ports: list[tuple[int, int]]
    """The satellite and port at each end of the link. It is empty for a host."""
    terminal: int | None = None


class Tap(NamedTuple):
    """One place where tcpdump listens."""

    interface: str
    direction: str = "inout"
    link: int | None = None
    """On the trunk: the only link whose frames are wanted."""


def find_target(world: World, hosts: dict[int, str], text: str) -> Target:
    """Parses a value of `--capture`. Raises InputError if there is no such link or host."""
    if ends := re.fullmatch(LINK_NAME, text):
        near, wiring = int(ends[1]), world.constellation.wiring
        if near < len(wiring) and ends[2] is None:
            return Target(f"{near}-ground", [(near, GROUND)])
        if near < len(wiring) and (port := wiring[near].get(far := int(ends[2]))):
            return Target(f"{near}-{far}", [(near, port), (far, OPPOSITE[port])])
        raise InputError(f"--capture {text}: there is no such link")
    for terminal, name in hosts.items():
        if text.casefold() in (name, world.terminals.names[terminal].casefold()):
            return Target(name, [], terminal)
    hint = suggest(text, hosts.values()) if hosts else "there are no hosts"
    raise InputError(f"--capture {text}: expected 17-18, 17-ground or a host; {hint}")


@contextmanager
def capturing(emulation: EmulationParts) -> Iterator[None]:
    """Runs tcpdump during a `with` block, then writes one pcap file for each target."""
    found = [
        find_target(emulation.world, emulation.topo.host_names, t)
        for t in emulation.options.capture
    ]
    with ExitStack() as stack:
        for target in {target.name: target for target in found}.values():
            raw = {
                emulation.sandbox.logs / f"capture-{target.name}-{number}.raw": tap
                for number, tap in enumerate(_taps(emulation, target))
            }
            stack.callback(
                _merge, raw, emulation.sandbox.logs.with_name("captures") / f"{target.name}.pcap"
            )
            for file, tap in raw.items():
                stack.enter_context(_tcpdump(emulation, tap, file))
        yield


def _taps(emulation: EmulationParts, target: Target) -> list[Tap]:
    def on_trunk(direction: str, satellite: int, port: int) -> Tap:
        trunk = emulation.engine.tables.links["trunk"][satellite, port - 1]
        return Tap(engine_end(trunk), direction, link_id(satellite, port))

    if target.terminal is not None:
        return [Tap(medium_interface(target.terminal))]
    if len(target.ports) == 1:
        return [on_trunk("inout", *target.ports[0])]
    if emulation.backend.stamps_paths:  # what arrives at each end
        return [on_trunk("out", *end) for end in target.ports]
    return [Tap(port_name(*end), "in") for end in target.ports]


@contextmanager
def _tcpdump(emulation: EmulationParts, tap: Tap, file: Path) -> Iterator[None]:
    command = ["tcpdump", "-Z", "root", "-i", tap.interface, "-Q", tap.direction, "-w", "-"]
    command += ["--immediate-mode", "-s", "1800", "-B", "16384"]
    command += [] if tap.link is None else ["vlan", str(tag_of(tap.link)[1])]
    log = file.with_suffix(".log")
    with file.open("wb") as output, log.open("wb") as errors:
        process = emulation.sandbox.spawn(command, stdout=output, stderr=errors)
    while "listening on" not in log.read_text():
        if process.poll() is not None:
            raise RunError(f"tcpdump failed: {log.read_text().strip()}")
        time.sleep(0.01)
    try:
        yield
    finally:
        process.terminate()
        process.wait()


def _merge(raw: dict[Path, Tap], out: Path) -> None:
    out.parent.mkdir(exist_ok=True)
    partial = out.with_suffix(".partial")
    with partial.open("wb") as file:
        file.write(FILE_HEADER)
        for seconds, microseconds, frame in heapq.merge(*(_frames(f, t) for f, t in raw.items())):
            file.write(RECORD.pack(seconds, microseconds, len(frame), len(frame)) + frame)
    partial.replace(out)
    for name in raw:
        name.unlink(missing_ok=True)


def _frames(raw: Path, tap: Tap) -> Iterator[tuple[int, int, bytes]]:
    """Reads a raw capture's frames, without the trunk's tag and the shaper's trailer."""
    if not raw.exists():
        return
    with raw.open("rb") as file:
        file.seek(len(FILE_HEADER))
        while len(header := file.read(RECORD.size)) == RECORD.size:
            seconds, microseconds, length, _ = RECORD.unpack(header)
            frame = file.read(length)
            if tap.link is not None:
                if frame[14] >> 5 != tag_of(tap.link)[0]:
                    continue
                if frame[6:11] == NOTE_PREFIX:  # a report to the shaper, not traffic
                    continue
                frame = frame[:12] + frame[16:]
            yield (
                seconds,
                microseconds,
                frame[:-TRAILER_BYTES] if frame.endswith(TRAILER_MAGIC) else frame,
            )
