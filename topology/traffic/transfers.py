"""Runs a scenario's iperf3 flows and pings on the hosts, and reads what they measured."""

import json
import math
import re
import subprocess
import sys
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from miniorbit.ipc.clock import Clock
from miniorbit.measurements import IP_AND_UDP_BYTES, REPLY_PATIENCE_S, FlowResult, PingResult
from miniorbit.scenario import model
from miniorbit.world import World

from ..engine.tables import TOS_OF_CLASS
from ..nodes import GroundHost
from ..sandbox.namespaces import Process, environment

FIRST_IPERF_PORT = 5201
SHORTEST_SAMPLE_S, MOST_TCP_SAMPLES = 0.2, 2000
_SHORTEST_UDP_REPORT_S, _MOST_UDP_REPORTS = 0.1, 10_000
LOG_BYTES_PER_PING = 48
_ENDED_BY_US = "has terminated|interrupt"  # in iperf3's complaints
CONNECT_PATIENCE_S = 4  # iperf3 opens a UDP test with one datagram and never repeats it


class Transfer(ABC):
    """A flow or a series of pings between two hosts, and the programs that carry it out."""

    def __init__(
        self,
        world: World,
        settings: model.Transfer,
        hosts: dict[int, GroundHost],
        log: Path,
        run_s: float | None = None,
    ) -> None:
        """The transfer ends by `run_s`, which is by default the scenario's end."""
        self._world, self._settings, self._log = world, settings, log
        self._source = hosts[world.terminals.number(settings.source)]
        self._destination = hosts[world.terminals.number(settings.destination)]
        self._end_s = settings.end_s(run_s or world.scenario.run_s)
        self._tos = str(TOS_OF_CLASS[settings.qos_class - 1])
        self._processes: list[Process] = []

    @property
    def has_begun(self) -> bool:
        """Whether any of the programs has been started."""
        return bool(self._processes)

    @property
    def finished(self) -> bool:
        """Whether the programs were started and have all ended."""
        return bool(self._processes) and all(p.poll() is not None for p in self._processes)

    @abstractmethod
    def poll(self, clock: Clock) -> None:
        """Starts the programs when their time has come. Call it often."""

    def stop(self) -> None:
        """Ask the programs to end, which makes them write what they have."""
        for process in self._processes:
            process.terminate()
        for process in self._processes:
            try:
                process.wait(2)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()

    def _start(self, host: GroundHost, suffix: str, command: list[str]) -> None:
        # This variable makes a waiting clock wait for the program. For TCP that would only do harm:
        # the kernel sends from its buffer meanwhile, and takes each wait for a longer round trip.
        named = environment()
        if not (isinstance(self._settings, model.Flow) and self._settings.protocol == "tcp"):
            named["MINIORBIT_PART"] = f"the program of {self._log.name} on {host}"
        with self._log.with_suffix(suffix).open("wb") as log:
            # It measures the network, as in the simulator, so no share of a processor limits it.
            options = {"stdout": log, "stderr": subprocess.STDOUT, "env": named, "_cgroup": None}
            process = host.popen(command, **options)
        self._processes.append(process)

    def _read(self, suffix: str, last_bytes: int | None = None) -> str:
        if not (log := self._log.with_suffix(suffix)).exists():
            return ""
        with log.open("rb") as file:
            file.seek(0 if last_bytes is None else max(0, log.stat().st_size - last_bytes))
            return file.read().decode(errors="replace")


class IperfFlow(Transfer):
    """A TCP or UDP flow, run by iperf3. It starts again if the client cannot connect."""

    def __init__(
        self,
        world: World,
        number: int,
        hosts: dict[int, GroundHost],
        logs: Path,
        added: model.Flow | None = None,
        run_s: float | None = None,
    ) -> None:
        """It is the world's flow with this number, unless it is `added` during the run."""
        self._flow = added or world.flows[number]
        super().__init__(world, self._flow, hosts, logs / f"flow{number}", run_s)
        self._port = str(FIRST_IPERF_PORT + number)
        self._started_s = -math.inf
        self._connected_s: float | None = None
        self._receiving_s: float | None = None  # when a UDP receiver began to time its reports
        self._run_s, self._was_cut_off = run_s or world.scenario.run_s, False

    def poll(self, clock: Clock) -> None:
        now = clock.now()
        if self._flow.protocol == "tcp" and now >= self._run_s and not self._was_cut_off:
            # iperf3 counts its time from the end of its handshake, and then empties its buffer.
            self._was_cut_off = True
            if self._connected_s is None and len(self._processes) == 2 and self._has_connected():
                self._connected_s = now
            for process in self._processes:
                process.terminate()
        if self._connected_s is not None or self._was_cut_off:
            return
        if self._receiving_s is None and len(self._processes) == 2 and self._receives_udp():
            self._receiving_s = now
        if not self._processes:
            self._receiving_s = None
            self._start(self._destination, ".receiver.json", self._server(clock.slowdown))
        elif len(self._processes) == 1:
            if now >= self._flow.start_s and self._listening():
                self._started_s = now
                self._start(self._source, ".sender.log", self._client(now, clock.slowdown))
        elif self._has_connected():
            self._connected_s = now if self._receiving_s is None else self._receiving_s
        elif self._started_s + CONNECT_PATIENCE_S < now < self._end_s - 1:
            for process in self._processes:
                process.kill()
                process.wait()
            self._processes = []

    def _listening(self) -> bool:
        tables = Path(f"/proc/{self._destination.pid}/net").glob("tcp*")
        return any(re.search(rf":{int(self._port):04X} \S+ 0A", t.read_text()) for t in tables)

    def _receives_udp(self) -> bool:
        """Whether the receiver has connected its UDP socket, as it does at the first datagram."""
        tables = Path(f"/proc/{self._destination.pid}/net").glob("udp*")
        return any(re.search(rf":{int(self._port):04X} \S+ 01 ", t.read_text()) for t in tables)

    def _has_connected(self) -> bool:
        """Whether the sender is known to have begun.

        A UDP sender says so in its log, but only with its first report, a second later. A TCP
        sender reports only at its end. So look for its data connection, which is its second
        connection to the receiver's port.
        """
        if self._flow.protocol == "udp":
            return "connected to" in self._read(".sender.log")
        connections = Path(f"/proc/{self._source.pid}/net/tcp").read_text()
        established = re.findall(rf":{int(self._port):04X} 01 ", connections)
        return len(established) > 1 or self._processes[1].poll() == 0

    def _server(self, slowdown: float) -> list[str]:
        command = ["iperf3", "--server", "--one-off", "--json", "--port", self._port]
        if self._flow.protocol == "udp":
            seconds = (self._end_s - self._flow.start_s) * slowdown
            report_s = min(max(seconds / _MOST_UDP_REPORTS, _SHORTEST_UDP_REPORT_S), 1)
            command += ["--interval", f"{report_s:.1f}"]
        return command

    def _client(self, now: float, slowdown: float) -> list[str]:
        seconds = max(1, round((self._end_s - now) * slowdown))
        if self._flow.protocol == "tcp" and self._end_s >= self._run_s:
            seconds += 1  # `poll` ends it on time
        command = ["iperf3", "--client", self._destination.IP(), "--port", self._port]
        command += ["--time", str(seconds), "--forceflush", "--tos", self._tos]
        rates = self._world.rates
        if self._flow.protocol == "udp":
            command += ["--udp", "--length", str(rates.packet_bytes - IP_AND_UDP_BYTES)]
        else:
            algorithm = (
                self._flow.congestion_control or self._world.scenario.traffic.congestion_control
            )
            sample_s = min(max(seconds / MOST_TCP_SAMPLES, SHORTEST_SAMPLE_S * slowdown), 60)
            command += ["--json", "--congestion", algorithm, "--interval", f"{sample_s:.1f}"]
        if self._flow.protocol == "tcp" and self._flow.rate_mbps:
            command += ["--length", "1448"]  # or it would send its rate as bursts of 128 KB
        if self._flow.rate_mbps:
            command += ["--bitrate", str(max(1, round(rates.bps(self._flow.rate_mbps) / slowdown)))]
        return command

    def result(self, clock: Clock) -> FlowResult:
        """Reads the flow's throughput, losses and errors from iperf3's logs."""
        flow, sender = self._flow, self._read(".sender.log")
        result = FlowResult(flow.source, flow.destination, flow.protocol)
        if self._connected_s is None:
            result.error = "iperf3 could not connect"
            return result
        if not (report := _report_in(self._read(".receiver.json"))):
            result.error = "the receiving iperf3 wrote no report"
            return result
        complaint = re.search(r"iperf3: (?:error|interrupt) - (.*)", sender)
        result.error = (
            complaint[1] if complaint else _report_in(sender).get("error", report.get("error"))
        )
        if self._was_cut_off and re.search(_ENDED_BY_US, result.error or ""):
            result.error = None
        if not result.error and self._connected_s > flow.start_s + 2 * CONNECT_PATIENCE_S:
            result.error = f"iperf3 could connect only at {self._connected_s:.0f} s"

        to_mbps = clock.slowdown / 1e6
        intervals = [interval["sum"] for interval in report.get("intervals", [])]
        result.throughput = [
            (self._connected_s + part["end"] / clock.slowdown, part["bits_per_second"] * to_mbps)
            for part in intervals
        ]
        if flow.protocol == "udp":
            result.throughput = _on_grid(result.throughput, self._connected_s, 1 / clock.slowdown)
        # The receiver's clock runs on while the two exchange their results.
        sending_s = report.get("start", {}).get("test_start", {}).get("duration") or math.inf
        if seconds := min(sending_s, sum(part["seconds"] for part in intervals)):
            result.received_mbps = 8 * sum(part["bytes"] for part in intervals) / seconds * to_mbps
        for stream in report.get("end", {}).get("streams", []):
            if udp := stream.get("udp"):
                result.datagrams, result.datagrams_lost = udp["packets"], udp["lost_packets"]
                result.out_of_order = udp["out_of_order"]
        if flow.protocol == "tcp":
            _read_tcp_sender(_report_in(sender), result, self._connected_s, clock.slowdown)
        if (warmup_s := self._world.scenario.warmup_s) >= self._end_s:
            result._end_in_warm_up()
        elif warmup_s > self._connected_s:
            _leave_out(result, intervals, warmup_s, self._connected_s, sending_s, clock.slowdown)
        return result


def _leave_out(
    result: FlowResult,
    intervals: list[dict[str, Any]],
    warmup_s: float,
    from_s: float,
    sending_s: float,
    slowdown: float,
) -> None:
    """Makes a flow's figures those of the receiver's intervals that lie mostly after the warm-up.

    The flow began at `from_s`. The intervals and `sending_s` are in iperf3's own seconds.
    """
    border_s = (warmup_s - from_s) * slowdown
    later = [part for part in intervals if part["start"] + part["end"] > 2 * border_s]
    if not later:
        result._end_in_warm_up()
        return
    # The receiver's last intervals outlast the sending, so they would lower the rate.
    busy = [part for part in later if part["start"] + part["end"] < 2 * sending_s] or later
    seconds = max(busy[-1]["end"] - busy[0]["start"], 1e-9)
    result.received_mbps = 8e-6 * sum(part["bytes"] for part in busy) / seconds * slowdown
    if result.datagrams is not None:
        result.datagrams = sum(part["packets"] for part in later)
        # An interval's loss is negative if datagrams that were missing have come late.
        result.datagrams_lost = max(0, sum(part["lost_packets"] for part in later))
        result.out_of_order = None if result.out_of_order else 0  # iperf3 has only the total
    if result.retransmits is not None:
        result.retransmits = sum(count for at_s, *_, count in result.tcp_samples if at_s > warmup_s)


def _on_grid(
    samples: list[tuple[float, float]], from_s: float, every_s: float
) -> list[tuple[float, float]]:
    """Averages a throughput that begins at `from_s` between the multiples of `every_s`.

    iperf3 counts its intervals from the end of its handshake, and the simulator from time 0. On the
    same grid, their rows can be compared. The last row ends with the samples, if they reach at
    least halfway through its interval.
    """
    if not samples:
        return []
    ends_s, mbps = np.array([(from_s, 0), *samples]).T
    megabits = np.cumsum(mbps * np.diff(ends_s, prepend=from_s))
    first = math.floor(from_s / every_s)
    last = max(first + 1, round(ends_s[-1] / every_s))
    grid_s = np.minimum(np.arange(first, last + 1) * every_s, ends_s[-1])
    means = np.diff(np.interp(grid_s, ends_s, megabits)) / np.diff(grid_s)
    return list(zip(grid_s[1:].tolist(), means.tolist(), strict=True))


def _report_in(log: str) -> dict[str, Any]:
    """The JSON report in an iperf3 log, which may have messages around it. Empty if it has none."""
    try:
        return dict(json.JSONDecoder().raw_decode(log, log.index("{"))[0])
    except ValueError:
        return {}


def _read_tcp_sender(
    report: dict[str, Any], result: FlowResult, from_s: float, slowdown: float
) -> None:
    end = report.get("end", {})
    result.congestion_control = end.get("sender_tcp_congestion")
    result.retransmits = end.get("sum_sent", {}).get("retransmits")
    result.tcp_samples = [
        (from_s + s["end"] / slowdown, s["snd_cwnd"], s["rtt"] / 1000 / slowdown, s["retransmits"])
        for interval in report.get("intervals", [])
        for s in interval["streams"]
        if "snd_cwnd" in s
    ]


class PingSeries(Transfer):
    """A series of pings, sent by pinger.py."""

    def __init__(
        self,
        world: World,
        number: int,
        hosts: dict[int, GroundHost],
        logs: Path,
        added: model.Ping | None = None,
        run_s: float | None = None,
    ) -> None:
        """It is the scenario's ping with this number, unless it is `added` during the run."""
        self._ping, self._number = added or world.scenario.traffic.pings[number], number
        super().__init__(world, self._ping, hosts, logs / f"ping{number}", run_s)
        self._polled_s = -math.inf

    def poll(self, clock: Clock) -> None:
        ping, self._polled_s = self._ping, clock.now()
        if not self._processes and self._polled_s >= ping.start_s:
            count = math.ceil((self._end_s - ping.start_s) / ping.interval_s - 1e-9)
            times_s = [ping.interval_s * clock.slowdown, REPLY_PATIENCE_S * clock.slowdown]
            arguments = map(str, [self._destination.IP(), count, *times_s, self._number, self._tos])
            pinger = str(Path(__file__).with_name("pinger.py"))
            self._start(self._source, ".log", [sys.executable, "-ISu", pinger, *arguments])

    def result(self, clock: Clock, most: int | None = None) -> PingResult:
        """Reads the round-trip time of each ping from the log, or of about the last `most`."""
        log = self._read(".log", most and most * LOG_BYTES_PER_PING)
        sent: dict[str, float] = {}
        rtts: dict[str, float] = {}
        duplicates, from_s = 0, self._world.scenario.warmup_s
        for kind, number, value in re.findall(r"(sent|reply) (\d+) (\S+)\n", log):
            if kind == "sent":
                sent[number] = clock.at(float(value))
            elif number in rtts:
                duplicates += sent.get(number, math.inf) >= from_s
            else:
                rtts[number] = float(value) / clock.slowdown
        samples = [(time_s, rtts.get(number)) for number, time_s in sent.items()]
        if self._processes and self._processes[0].returncode != 0:
            # The pinger still runs, or was stopped early. Recent requests may yet be answered,
            # unless the reply to a later request has overtaken them.
            answered_s = [at for at, rtt in samples if rtt is not None]
            settled_s = max([self._polled_s - REPLY_PATIENCE_S, *answered_s])
            samples = [(at, rtt) for at, rtt in samples if at <= settled_s]
        return PingResult(self._ping.source, self._ping.destination, duplicates, samples)
