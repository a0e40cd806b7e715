"""Starts one router's BIRD or FRR, gives it its configuration, and asks it questions."""

import asyncio
import os
import re
import shutil
import subprocess
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, closing
from pathlib import Path

from miniorbit.errors import RunError

from ..sandbox.namespaces import search_path

PACKAGES = {"bird": "bird2", "frr": "frr"}
PROGRAMS = {"bird": ("bird", "birdc"), "frr": ("zebra", "ospfd", "isisd", "vtysh")}
FRR_FOLDERS = "/usr/lib/frr:/usr/libexec/frr"
FRR_NEIGHBOURS = {"ospf": "show ip ospf neighbor", "isis": "show isis neighbor"}
RETRY_S, LONGEST_ANSWER_BYTES = 0.02, 1 << 24
ZEBRA_CONFIGURATION = """no zebra nexthop kernel enable
ip prefix-list terminals permit 10.0.0.0/8 le 32
ip prefix-list terminals permit 0.0.0.0/0
route-map terminals permit 1
 match ip address prefix-list terminals
exit
ip protocol isis route-map terminals
"""
Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


def find_program(name: str) -> str | None:
    """The path of one of BIRD's or FRR's programs."""
    return shutil.which(name, path=f"{search_path()}:{FRR_FOLDERS}")


class Daemon(ABC):
    """The processes of one router. If one ends, `fail` is called with its last words."""

    def __init__(
        self,
        satellite: int,
        protocol: str,
        folder: Path,
        environment: Mapping[str, str],
        fail: Callable[[str], None],
    ) -> None:
        """The log and the configuration go into the working directory, and sockets in `folder`."""
        self._name, self._protocol, self._folder = f"sat{satellite}", protocol, folder
        self._environment, self._fail = environment, fail
        self._file, self._log = Path(f"{self._name}.conf"), Path(f"{self._name}.log")
        self._logs = Path.cwd()
        folder.mkdir()

    @abstractmethod
    async def start(self, configuration: str, enter_namespace: Callable[[], None]) -> None:
        """Returns when the daemon runs with this configuration."""

    @abstractmethod
    async def configure(self, configuration: str) -> None:
        """Changes the running daemon's configuration. Raises RunError if the daemon rejects it."""

    @abstractmethod
    async def neighbours(self) -> str:
        """The daemon's own table of its neighbours."""

    @abstractmethod
    async def answer(self) -> None:
        """Returns when the daemon has answered a question that costs it no work."""

    def _spawn(self, program: str, *arguments: object) -> None:
        with self._log.open("ab") as log:
            process = subprocess.Popen(
                [find_program(program) or program, *map(str, arguments)],
                stdout=log,
                stderr=log,
                env={**self._environment, "MINIORBIT_PART": f"{program} on {self._name}"},
            )
        ended = os.pidfd_open(process.pid)
        asyncio.get_running_loop().add_reader(ended, self._report_end, ended, program, process)

    def _report_end(self, ended: int, program: str, process: subprocess.Popen[bytes]) -> None:
        asyncio.get_running_loop().remove_reader(ended)
        status = process.wait()
        how = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
        words = self._log.read_text(errors="replace").strip().splitlines()[-3:]
        if place := re.search(rf"{self._file}:(\d+):", "".join(words)):
            lines = self._file.read_text().splitlines()
            words += [f"that line is: {line.strip()}" for line in lines[int(place[1]) - 1 :][:1]]
        where = f"its log and its configuration are in {self._logs}"
        self._fail("\n".join([f"{program} on {self._name} {how}; {where}", *words]))

    def _rejection(self, program: str, words: str) -> RunError:
        file = self._logs / self._file
        return RunError(f"{program} on {self._name} rejects its configuration, {file}\n{words}")

    @asynccontextmanager
    async def _connection(self, name: str) -> AsyncIterator[Streams]:
        """Waits for one of the daemon's sockets to be there, and connects to it."""
        while True:
            try:
                path = self._folder / name
                streams = await asyncio.open_unix_connection(path, limit=LONGEST_ANSWER_BYTES)
                break
            except (FileNotFoundError, ConnectionRefusedError):
                await asyncio.sleep(RETRY_S)
        try:
            with closing(streams[1]):
                yield streams
        except (asyncio.IncompleteReadError, ConnectionError):
            await asyncio.sleep(1)  # the daemon has died, and `_report_end` has more to say
            raise RunError(f"the router of {self._name} has hung up on {name}") from None


class Bird(Daemon):
    """BIRD 2, which is one process."""

    async def start(self, configuration: str, enter_namespace: Callable[[], None]) -> None:
        self._file.write_text(configuration)
        enter_namespace()
        self._spawn("bird", "-f", "-c", self._file, "-s", self._folder / "bird.ctl")
        await self.answer()

    async def configure(self, configuration: str) -> None:
        self._file.write_text(configuration)
        is_done, words = await self._ask("configure")
        if not is_done:
            raise self._rejection("bird", words)

    async def neighbours(self) -> str:
        return (await self._ask("show ospf neighbors"))[1]

    async def answer(self) -> None:
        async with self._connection("bird.ctl") as (reader, _):
            await reader.readuntil()

    async def _ask(self, command: str) -> tuple[bool, str]:
        """Each line of an answer starts with a code or a space. The last has both."""
        async with self._connection("bird.ctl") as (reader, writer):
            await reader.readuntil()
            writer.write(f"{command}\n".encode())
            lines: list[str] = []
            while not lines or not re.match(r"\d{4} ", lines[-1]):
                lines.append((await reader.readuntil()).decode(errors="replace"))
        text = "".join(re.sub(r"^(\d{4}[ -]| )", "", line) for line in lines)
        return lines[-1][0] not in "89", text.strip()


class Frr(Daemon):
    """FRR's zebra, with ospfd or isisd.

    Those two would only log a bad line of a configuration file. So they get each line as a command.
    """

    _given: frozenset[tuple[str, str]] = frozenset()  # each line so far, with its section

    async def start(self, configuration: str, enter_namespace: Callable[[], None]) -> None:
        folder = self._folder
        (folder / "zebra.conf").write_text(ZEBRA_CONFIGURATION)
        (folder / "vtysh.conf").write_text(f"hostname {self._name}\n")
        (folder / f"{self._program}.conf").write_text(f"hostname {self._name}\n")
        for program in ("zebra", self._program):
            files = ["-f", folder / f"{program}.conf", "-i", folder / f"{program}.pid"]
            sockets = ["-z", folder / "zserv.api", "--vty_socket", folder, "-P", "0"]
            logging = ["--log", "stdout", "--log-level", "warnings"]
            enter_namespace()
            self._spawn(program, *files, *sockets, *logging, "-u", "root", "-g", "frrvty")
            async with self._connection(f"{program}.vty") as streams:
                await self._ask(streams, "enable")
        await self.configure(configuration)

    async def configure(self, configuration: str) -> None:
        self._file.write_text(configuration)
        lines, section = [], ""
        for number, line in enumerate(configuration.splitlines(), 1):
            if line.strip() and line.strip()[0] not in "!#":
                section = section if line[0].isspace() else line
                lines.append((number, section, line))
        changed = {section for _, section, line in lines if (section, line) not in self._given}
        async with self._connection(f"{self._program}.vty") as streams:
            for command in ("enable", "configure terminal"):
                await self._ask(streams, command)
            for number, section, line in lines:
                if (section, line) not in self._given or (line == section and section in changed):
                    is_done, words = await self._ask(streams, line)
                    if not is_done:
                        raise self._rejection(self._program, f"line {number}: {line}\n{words}")
        self._given = frozenset((section, line) for _, section, line in lines)

    async def neighbours(self) -> str:
        async with self._connection(f"{self._program}.vty") as streams:
            return (await self._ask(streams, FRR_NEIGHBOURS[self._protocol]))[1]

    async def answer(self) -> None:
        async with self._connection(f"{self._program}.vty") as streams:
            await self._ask(streams, "enable")

    @property
    def _program(self) -> str:
        return f"{self._protocol}d"

    @staticmethod
    async def _ask(streams: Streams, command: str) -> tuple[bool, str]:
        """An answer ends with three zero bytes, and then a status that is 0 for success."""
        reader, writer = streams
        writer.write(f"{command}\0".encode())
        words = (await reader.readuntil(bytes(3)))[:-3].decode(errors="replace")
        return await reader.readexactly(1) == b"\0", words.strip()
