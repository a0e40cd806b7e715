"""Reads the rate that arrived in a test of iperf3, from its JSON, its JSON stream or its text.

Its client is taken to be at the dish. The sender's intervals show only what was offered to the
network, so the receiver's are used wherever the file has them.
"""

import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from miniorbit.errors import InputError, caution
from miniorbit.files._traces.curves import LIMITS, Curve, Reading
from miniorbit.files.text import fold

TCP_PAYLOAD, UDP_PAYLOAD = 1448 / 1500, 1472 / 1500  # iperf3 counts only these shares of a packet
UDP_HEADER_BYTES = 28
INTERVAL = re.compile(
    r"\[ *(\d+|SUM)\](?:\[([TR]X-[CS])\])? +(\d+\.\d+)- *(\d+\.\d+) +sec +\S+ \w?Bytes +"
    r"(\d+\.?\d*) ([KMGT]?)(bits|Bytes)/sec(.*)"
)
"""A line of text: the stream, its role with --bidir, start, end, rate, unit, and the rest."""


@dataclass
class Flow:
    """One direction of a test, as one of its ends saw it."""

    is_sender: bool
    intervals: list[tuple[float, float, bool]] = field(default_factory=list)
    """The seconds and the bit/s of each interval, and whether the totals omit it."""
    arrived_bps: float | None = None
    """The receiver's mean rate, if the totals have it."""


@dataclass
class Test:
    """What one end reported of a test."""

    flows: dict[str, Flow]
    """By direction: "up" is from the client to the server."""
    payload: float
    server: "Test | None" = None
    """The server's own report, from --get-server-output."""


def read(path: Path, text: str, only: str | None) -> Reading | None:
    """Read iperf3's output, or return None if this text is something else."""
    if re.search(r'"intervals"\s*:|"event"\s*:\s*"(start|error)"\s*,\s*"data"', text):
        form, report = "iperf3's JSON", _first_report(path, _documents(path, text))
        try:
            test = _from_json(path, report)
        except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
            raise InputError(f"{path}: is not the JSON that iperf3 writes: {error!r}") from None
    elif INTERVAL.search(text):
        form, test = "iperf3's text", _from_text(path, text)
    else:
        return None
    if not test.flows:
        raise InputError(f"{path}: iperf3 measured nothing: no intervals")
    ways = [only] if only in test.flows else list(test.flows)
    trace = {(only or way, "rate"): _arrived(path, test, way) for way in ways}
    return Reading(form, trace)


def _arrived(path: Path, test: Test, way: str) -> Curve:
    """Return the rate that arrived, in Mbit/s of whole IP packets."""
    flow = test.flows[way]
    if flow.is_sender and test.server and way in test.server.flows:
        flow = test.server.flows[way]
    seconds, bps, omitted = np.array(flow.intervals).T
    rates = np.append(bps, flow.arrived_bps or 0) / 1e6
    is_possible = rates.min() >= 0 and rates.max() <= LIMITS["rate"] and seconds.min() >= 0
    if not is_possible or not 0 < seconds.sum() < np.inf:
        raise InputError(f"{path}: has an interval with an impossible length or rate")
    if flow.is_sender:
        counted_s = seconds * (1 - omitted)
        sent_bps = bps @ counted_s / (counted_s.sum() or 1)
        advice = "use the receiver's output" + ", or --get-server-output" * (way == "up")
        if flow.arrived_bps is None or not sent_bps:
            caution(
                f"{path}: shows only what the sender offered, which may be much more than what "
                f"arrived; {advice}"
            )
        else:
            bps = bps * flow.arrived_bps / sent_bps
            caution(
                f"{path}: has the sender's intervals, so they were scaled from the "
                f"{sent_bps / 1e6:.3g} Mbit/s that were sent to the {flow.arrived_bps / 1e6:.3g} "
                f"that arrived; for the rate at each time, {advice}"
            )
    return Curve(np.append(0, np.cumsum(seconds)), bps / 1e6 / test.payload)


def _documents(path: Path, text: str) -> list[Any]:
    """Parse the JSON objects that follow each other. Warnings may stand between them."""
    documents: list[Any] = []
    decoder, at = json.JSONDecoder(), text.find("{")
    while at >= 0:
        try:
            document, end = decoder.raw_decode(text, at)
        except (RecursionError, ValueError) as error:
            if not documents:
                raise InputError(f"{path}: is not whole iperf3 JSON: {error}") from None
            line = text.count("\n", 0, at) + 1
            caution(f"{path}, line {line}: the JSON breaks off here, so the rest was skipped")
            break
        documents.append(document)
        at = text.find("{", end)
    return documents


def _first_report(path: Path, documents: list[Any]) -> Any:
    """Return the first test that measured anything, in the shape that `iperf3 -J` gives it."""
    reports: list[Any] = []
    is_streaming = False
    for document in documents:
        event, data = document.get("event"), document.get("data")
        if event is None:
            # With --json-stream-full-output, the whole report follows the stream of its events.
            is_same = is_streaming and reports[-1].get("start") in (None, document.get("start"))
            reports[len(reports) - is_same :] = [document]
        else:
            if event == "start" or not is_streaming:
                reports.append({"intervals": []})
            if event == "interval":
                reports[-1]["intervals"].append(data)
            elif event != "intervals":
                reports[-1][str(event)] = data
        is_streaming = event is not None
    measured = [report for report in reports if report.get("intervals")]
    if not measured:
        cause = reports[0].get("error", "no intervals") if reports else "no intervals"
        raise InputError(f"{path}: iperf3 measured nothing: {cause}")
    if len(measured) > 1:
        caution(f"{path}: holds more than one run of iperf3, and only the first was used")
    if error := measured[0].get("error"):
        caution(f"{path}: iperf3 ended early: {error}")
    return measured[0]


def _from_json(path: Path, report: Any) -> Test:
    settings, end = report["start"]["test_start"], report.get("end") or {}
    if (protocol := fold(settings["protocol"])) not in ("tcp", "udp", "sctp"):
        raise ValueError(f"the protocol is '{protocol}'")
    is_server, is_udp = "accepted_connection" in report["start"], protocol == "udp"
    roles = {stream.get("sender") for stream in report["intervals"][0].get("streams", ())}
    is_bidir = len(roles) > 1 or "sum_bidir_reverse" in report["intervals"][0]
    flows = {}
    for way in (
        ("up", "down") if is_bidir else ("down" if _is_set(settings.get("reverse")) else "up",)
    ):
        suffix, is_sender = (
            "_bidir_reverse" * (is_bidir and way == "down"),
            is_server != (way == "up"),
        )
        if not is_bidir:
            is_sender = _is_set(report["intervals"][0]["sum"].get("sender", is_sender))
        flows[way] = flow = Flow(is_sender, arrived_bps=_arrived_bps(end, suffix, is_server))
        for interval in report["intervals"]:
            if is_bidir and "sum_bidir_reverse" not in interval:  # before version 3.11
                parts = [
                    part for part in interval["streams"] if _is_set(part["sender"]) == is_sender
                ]
            else:
                parts = [interval[f"sum{suffix}"]]
            bps = sum(float(part["bits_per_second"]) for part in parts)
            flow.intervals.append(
                (float(parts[0]["seconds"]), bps, _is_set(parts[0].get("omitted")))
            )
    size = min(1472, max(1, float(settings.get("blksize") or 1472)))
    test = Test(flows, size / (size + UDP_HEADER_BYTES) if is_udp else TCP_PAYLOAD)
    if (server := report.get("server_output_json")) and server.get("intervals"):
        test.server = _from_json(path, server)
    elif server := report.get("server_output_text"):
        test.server = _from_text(path, server, is_server=True)
    return test


def _is_set(flag: object) -> bool:
    return str(flag).lower() in ("1", "1.0", "true")


def _arrived_bps(end: Any, suffix: str, is_server: bool) -> float | None:
    """The receiver's mean rate. A server that sends is not told it, and reports 0."""
    if is_server:
        return None
    if received := end.get(f"sum_received{suffix}"):
        return float(received["bits_per_second"])
    total = end.get(f"sum{suffix}") or {}  # UDP has only this before version 3.11
    if "lost_percent" in total:
        return float(total["bits_per_second"] * (1 - total["lost_percent"] / 100))
    return None


def _from_text(path: Path, text: str, is_server: bool = False) -> Test:
    text, _, server = text.partition("Server output:")
    runs = re.split("Accepted connection from|Connecting to host", text)
    is_server = is_server or "Accepted connection" in text or "Server listening" in text
    text, *others = [run for run in runs if INTERVAL.search(run)] or [""]
    if others:
        caution(f"{path}: holds more than one run of iperf3, and only the first was used")
    is_udp, lines = "Datagrams" in text, INTERVAL.findall(text)
    heading = "".join(re.findall(r"\[ ID\].*", text)[:1])
    if is_server:
        ends = {rest.split()[-1] for *_, rest in lines if rest.strip()}
        sends = "Jitter" not in heading if is_udp else "sender" in ends and "receiver" not in ends
        sends = sends or "Retr" in heading
    else:
        sends = "Reverse mode" not in text
    summed = {role for stream, role, *_ in lines if stream == "SUM"}
    flows: dict[str, Flow] = {}
    for stream, role, start, end, size, prefix, unit, rest in lines:
        if role in summed and stream != "SUM":
            continue
        is_sender = role.startswith("TX") if role else sends
        flow = flows.setdefault("up" if is_sender != is_server else "down", Flow(is_sender))
        power = " KMGT".index(prefix or " ")
        bps = float(size) * (1000**power if unit == "bits" else 8 * 1024**power)
        if "receiver" in rest and not is_server:
            flow.arrived_bps = bps
        is_total = float(start) == 0 and bool(flow.intervals) and not flow.intervals[-1][2]
        if not is_total and not re.search("sender|receiver", rest):
            flow.intervals.append((abs(float(end) - float(start)), bps, "omitted" in rest))
    test = Test(
        {way: flow for way, flow in flows.items() if flow.intervals},
        UDP_PAYLOAD if is_udp else TCP_PAYLOAD,
    )
    test.server = _from_text(path, server, is_server=True) if server else None
    return test
