"""Tells the programs on hosts where a host is, and which satellite serves it.

A program sends one line to a Unix socket, with the arguments of `miniorbit-where`, and reads one
line back. The question crosses no emulated link.
"""

import copy
import json
import socket
import struct
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from miniorbit.errors import InputError, suggest
from miniorbit.scenario._onboard import computer_name
from miniorbit.space.constellation import EARTH_RADIUS_KM, NOBODY
from miniorbit.world import World

from ..engine.process import LinkEngine
from ..nodes import GroundHost
from ..sandbox._where_command import ERROR_PREFIX, SOCKET_NAME, USAGE
from ..sandbox.namespaces import RUN_DIR, Sandbox

LONGEST_QUESTION_BYTES, PATIENCE_S = 1000, 30
CREDENTIALS = struct.Struct("iII")  # the process, user and group at the other end of a socket


class WhereService:
    """Answers each question in a thread of its own, so that a slow program holds up no other."""

    def __init__(
        self,
        world: World,
        sandbox: Sandbox,
        engine: LinkEngine,
        hosts: Mapping[int, GroundHost],
        times_s: Callable[[], tuple[float, float]],
    ) -> None:
        """`times_s` gives the scenario time, and the scenario time that the orbits have reached."""
        self._world, self._engine, self._hosts, self._times_s = world, engine, hosts, times_s
        self._terminal_of = {host.name: terminal for terminal, host in hosts.items()}
        self._computers = {
            host.name for n, host in hosts.items() if world.terminals._is_computer[n]
        }
        self._by_network = {_network_of(host.pid): host.name for host in hosts.values()}
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(sandbox.path(RUN_DIR / SOCKET_NAME)))
        self._listener.listen(socket.SOMAXCONN)
        self._thread = threading.Thread(target=self._accept, name="where", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Takes no more questions."""
        self._listener.shutdown(socket.SHUT_RDWR)  # this ends the thread's wait
        self._thread.join()
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                connection = self._listener.accept()[0]
                threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, connection: socket.socket) -> None:
        with connection, suppress(OSError), connection.makefile("rb") as file:
            connection.settimeout(PATIENCE_S)
            words = file.readline(LONGEST_QUESTION_BYTES).decode(errors="replace").split()
            peer = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, CREDENTIALS.size)
            try:
                answer = self._answer(words, CREDENTIALS.unpack(peer)[0])
            except InputError as error:
                answer = f"{ERROR_PREFIX}{error}"
            connection.sendall(f"{answer}\n".encode())

    def _answer(self, words: list[str], asker: int) -> str:
        """The answer to the arguments of `miniorbit-where`, which the process `asker` has sent."""
        key = None
        if "--get" in words[:-1]:
            at = words.index("--get")
            key, words = words[at + 1], words[:at] + words[at + 2 :]
        if len(words) > 1 or any(word.startswith("-") for word in words):
            raise InputError(USAGE.partition("\n")[0])
        if not (name := words[0] if words else self._by_network.get(_network_of(asker))):
            raise InputError("this program runs on no host, so name one")
        facts = self._facts(self._find(name))
        if key is None:
            return json.dumps(facts)
        if key not in facts:
            raise InputError(f"there is no key '{key}'; {suggest(key, facts)}")
        return "" if facts[key] is None else str(facts[key])

    def _find(self, name: str) -> int:
        """The terminal of a host. Mininet's prompt puts a host's address in place of its name."""
        known = self._terminal_of | {host.IP(): n for n, host in self._hosts.items()}
        if (terminal := known.get(name.casefold())) is None:
            raise InputError(f"there is no host '{name}'; {suggest(name, self._terminal_of)}")
        return terminal

    def _facts(self, terminal: int) -> dict[str, Any]:
        time_s, reached_s = self._times_s()
        satellite, delay_ms = self._beam(terminal)
        computer = None if satellite is None else computer_name(satellite)
        return {
            "host": self._hosts[terminal].name,
            "time_s": round(time_s, 3),
            **self._place(terminal, reached_s),
            "satellite": satellite,
            "delay_ms": delay_ms,
            "onboard_host": computer if computer in self._computers else None,
        }

    def _place(self, terminal: int, time_s: float) -> dict[str, float]:
        world, terminals = self._world, copy.copy(self._world.terminals)
        orbit_s = world.ephemeris.orbit_s(time_s)
        if (carrier := terminals._carrier_of(terminal)) is None:
            terminals.move(orbit_s - world.ephemeris.orbit_s(0))
            place = terminals.latitude_deg[terminal], terminals.longitude_deg[terminal], 0
        else:
            x, y, z = position_km = world.constellation.positions_km(orbit_s)[carrier]
            latitude, longitude = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
            place = latitude, longitude, np.linalg.norm(position_km) - EARTH_RADIUS_KM
        keys = "latitude_deg", "longitude_deg", "altitude_km"
        return {key: round(float(value), 4) for key, value in zip(keys, place, strict=True)}

    def _beam(self, terminal: int) -> tuple[int | None, float | None]:
        """The satellite through which a host sends, and the delay of light to that satellite.

        They are read from the shaper, because the orbits' own state is computed a little ahead.
        """
        for radio in self._world.terminals.radios(terminal):
            row = self._engine.tables.terminals[radio].copy()
            if (satellite := int(row["satellite"][row["sending_beam"]])) != NOBODY:
                delay_ns = int(row["delay_ns"][row["sending_beam"]])
                return satellite, round(delay_ns / 1e6 / self._engine.slowdown, 3)
        return None, None


def _network_of(pid: int) -> int:
    """A number that identifies a process's network namespace."""
    return Path(f"/proc/{pid}/ns/net").stat().st_ino
