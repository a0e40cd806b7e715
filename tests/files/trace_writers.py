"""Writes random traces as tables and as the measuring tools print them. Nothing here reads them."""

import gzip
import io
import json
from datetime import UTC, datetime, timedelta, timezone

import openpyxl

START = datetime(2025, 2, 28, 23, 59, 57, tzinfo=UTC)  # every trace passes midnight and a month


def at(ms, hours_east=0):
    return (START + timedelta(milliseconds=ms)).astimezone(timezone(timedelta(hours=hours_east)))


def unix_ms(ms):
    return int(START.timestamp()) * 1000 + ms


TIMES = [
    ("time_s", lambda ms: ms / 1000),
    ("Time (ms)", lambda ms: ms),
    ("t [µs]", lambda ms: ms * 1000),
    ("elapsed_ns", lambda ms: ms * 10**6),
    ("time", lambda ms: f"{ms} ms"),
    ("timestamp", lambda ms: unix_ms(ms) / 1000),
    ("timestamp", unix_ms),
    ("epoch", lambda ms: unix_ms(ms) * 1000),
    ("ts", lambda ms: unix_ms(ms) * 10**6),
    ("timestamp_ms", unix_ms),
    ("time", lambda ms: at(ms, 1 + ms % 3).isoformat()),
    ("datetime", lambda ms: f"{at(ms):%Y-%m-%d %H:%M:%S.%f}"),
    ("datetimestamp_utc", lambda ms: f"{at(ms):%Y-%m-%dT%H:%M:%S.%f}123Z"),
    ("Date", lambda ms: f"{at(ms):%d.%m.%Y %H:%M:%S.%f}"),
    ("Time", lambda ms: f"{at(ms):%m/%d/%Y %I:%M:%S.%f %p}"),
    ("time", lambda ms: f"{at(ms):%H:%M:%S.%f}"),
]
"""A heading, and how a time that is so many milliseconds after the start is written under it."""
QUANTITIES = {
    "delay": [
        ("delay_ms", lambda ms: ms),
        ("One-way delay (s)", lambda ms: ms / 1000),
        ("owd_us", lambda ms: ms * 1000),
        ("rtt_ms", lambda ms: 2 * ms),
        ("avgRttMs", lambda ms: 2 * ms),
        ("Ping [ns]", lambda ms: 2 * ms * 10**6),
        ("RTT", lambda ms: f"{2 * ms} ms"),
    ],
    "rate": [
        ("rate_mbps", lambda mbps: mbps),
        ("Throughput (kbit/s)", lambda mbps: mbps * 1000),
        ("bandwidth_bps", lambda mbps: mbps * 10**6),
        ("Gbps", lambda mbps: mbps / 1000),
        ("bytes_per_second", lambda mbps: mbps * 125_000),
        ("capacity", lambda mbps: f"{mbps * 1000} kbps"),
    ],
    "loss": [
        ("loss", lambda share: share),
        ("Packet loss (%)", lambda share: 100 * share),
        ("loss_pct", lambda share: 100 * share),
        ("loss_rate", lambda share: f"{100 * share:g}%"),
    ],
}
CONTAINERS = (",", ";", "\t", "|", "  ", "decimal commas", "json", "json lines", "columns", "xlsx")


def table(random, header, rows, container):
    """The bytes of a table, with some of the extras that people's files have."""
    records = [dict(zip(header, row, strict=True)) for row in rows]
    if container == "json":
        return json.dumps({"samples": records}, indent=1).encode()
    if container == "json lines":
        return "\n".join(map(json.dumps, records)).encode()
    if container == "columns":
        return json.dumps({key: [record[key] for record in records] for key in header}).encode()
    if container != "  " and random.random() < 0.4:
        header = [random.choice(["", "Unnamed: 0", "index", "#"]), *header]
        rows = [[n, *row] for n, row in enumerate(rows)]
    titles = random.choice([[], [["Measured on the roof"]], [["# dish 2, March 2025"], []]])
    if container == "xlsx":
        book, file = openpyxl.Workbook(), io.BytesIO()
        for row in [*titles, header, *rows]:
            book.active.append(row)
        book.save(file)
        return file.getvalue()
    if container == "decimal commas":
        container = ";"
        rows = [[f"{c:.6f}".replace(".", ",") if type(c) is float else c for c in r] for r in rows]
    if container == "  ":
        header, *rows = [[f'"{c}"' if " " in str(c) else c for c in r] for r in [header, *rows]]
        container = " "
    text = random.choice(["\n", "\r\n"]).join(
        container.join(map(str, row)) for row in [*titles, header, *rows]
    )
    data = text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16"]))
    return gzip.compress(data) if random.random() < 0.1 else data


STAMPS = {
    "none": lambda ms: "",
    "ping -D": lambda ms: f"[{unix_ms(ms) / 1000:.6f}] ",
    "Unix milliseconds": lambda ms: f"{unix_ms(ms)}: ",
    "ISO": lambda ms: f"{at(ms, -5).isoformat()} ",
    "brackets": lambda ms: f"[{at(ms):%Y-%m-%d %H:%M:%S.%f}] ",
    "--apple-time": lambda ms: f"{at(ms):%H:%M:%S.%f} ",
    "ts": lambda ms: f"{at(ms):%b %d %H:%M:%S.%f} ",
    "date": lambda ms: f"{at(ms):%a %b %e %H:%M:%S.%f UTC %Y}: ",
    "PowerShell": lambda ms: f"{at(ms):%m/%d/%Y %I:%M:%S.%f %p} - ",
    "German": lambda ms: f"{at(ms):%d.%m.%Y %H:%M:%S,%f} ",
}
SYSTEMS = {
    "Linux": (
        1,
        "PING 192.0.2.1 (192.0.2.1) 56(84) bytes of data.",
        "64 bytes from 192.0.2.1: icmp_seq={n} ttl=60 time={ms}.0 ms",
        ["", "no answer yet for icmp_seq={n}", "From 10.0.0.1 icmp_seq={n} Time to live exceeded"],
        "--- 192.0.2.1 ping statistics ---\n{sent} packets transmitted, {got} received, +2 errors, "
        "{share}% packet loss, time {elapsed}ms\nrtt min/avg/max/mdev = 1.0/2.0/3.0/0.5 ms",
    ),
    "German Linux, IPv6": (
        1,
        "PING 2001:db8::10:20:30(2001:db8::10:20:30) 56 Datenbytes",
        "64 Bytes von 2001:db8::10:20:30: icmp_seq={n} ttl=60 Zeit={ms},0 ms",
        [""],
        "{sent} Pakete übertragen, {got} empfangen, {share}% Paketverlust, Zeit {elapsed}ms",
    ),
    "macOS": (
        0,
        "PING 192.0.2.1 (192.0.2.1): 56 data bytes",
        "64 bytes from 192.0.2.1: icmp_seq={n} ttl=60 time={ms}.000 ms",
        ["Request timeout for icmp_seq {n}", "ping: sendto: No route to host"],
        "{sent} packets transmitted, {got} packets received, {share}.0% packet loss\n"
        "round-trip min/avg/max/stddev = 1.000/2.000/3.000/0.500 ms",
    ),
    "BusyBox": (
        0,
        "PING 192.0.2.1 (192.0.2.1): 56 data bytes",
        "64 bytes from 192.0.2.1: seq={n} ttl=60 time={ms}.000 ms",
        [""],
        "{sent} packets transmitted, {got} packets received, {share}% packet loss",
    ),
    "Windows": (
        0,
        "\nPinging 192.0.2.1 with 32 bytes of data:",
        "Reply from 192.0.2.1: bytes=32 time={ms}ms TTL=60",
        [
            "Request timed out.",
            "Reply from 10.0.0.1: Destination host unreachable.",
            "General failure.",
        ],
        "Ping statistics for 192.0.2.1:\n    Packets: Sent = {sent}, Received = {got}, Lost = 1 "
        "({share}% loss),\nApproximate round trip times in milli-seconds:\n"
        "    Minimum = 1ms, Maximum = 3ms, Average = 2ms",
    ),
    "Windows, IPv6": (
        0,
        "Pinging 2001:db8::10:20:30 with 32 bytes of data:",
        "Reply from 2001:db8::10:20:30: time={ms}ms ",
        ["Request timed out."],
        "    Packets: Sent = {sent}, Received = {got}, Lost = 1 ({share}% loss),",
    ),
    "German Windows": (
        0,
        "Ping wird ausgeführt für 192.0.2.1 mit 32 Bytes Daten:",
        "Antwort von 192.0.2.1: Bytes=32 Zeit={ms}ms TTL=60",
        ["Zeitüberschreitung der Anforderung."],
        "Ping-Statistik für 192.0.2.1:\n    Pakete: Gesendet = {sent}, Empfangen = {got}, "
        "Verloren = 1\n    ({share}% Verlust),\nCa. Zeitangaben in Millisek.:\n"
        "    Minimum = 1ms, Maximum = 3ms, Mittelwert = 2ms",
    ),
    "French Windows": (
        0,
        "Envoi d'une requête 'Ping'  192.0.2.1 avec 32 octets de données :",
        "Réponse de 192.0.2.1 : octets=32 temps={ms} ms TTL=60",
        ["Délai d'attente de la demande dépassé."],
        "    Paquets : envoyés = {sent}, reçus = {got}, perdus = 1 (perte {share}%),",
    ),
}
"""The first sequence number, the opening, a reply, what a loss may print, and the closing."""


def ping(random, rtts_ms, interval_ms, system, stamp):
    """A round trip of None is a lost ping."""
    first, opening, reply, losses, closing = SYSTEMS[system]
    lines, stamp = [random.choice(["", STAMPS[stamp](0)]) + opening], STAMPS[stamp]
    for n, ms in enumerate(rtts_ms):
        if line := (reply if ms else random.choice(losses)).format(n=first + n, ms=ms):
            lines.append(stamp(n * interval_ms + (ms or interval_ms)) + line)
    sent, got = len(rtts_ms), sum(map(bool, rtts_ms))
    elapsed, share = (sent - 1) * interval_ms, 100 * (sent - got) // sent
    lines += ["", closing.format(sent=sent, got=got, share=share, elapsed=elapsed), ""]
    if "Windows" in system:
        return "\n".join(lines).replace("\n", "\r\n").encode(random.choice(["cp850", "utf-16"]))
    return "\n".join(lines).encode()


def go_duration(ms):
    if abs(ms) >= 60_000:
        return f"{'-' * (ms < 0)}{abs(ms) // 60_000:g}m{abs(ms) % 60_000 / 1000:g}s"
    return (
        f"{ms / 1000:g}s" if abs(ms) >= 1000 else f"{ms:g}ms" if abs(ms) >= 1 else f"{ms * 1e3:g}µs"
    )


def irtt_text(trips, interval_ms):
    """A trip is its delays up and down in ms, or the direction in which it was lost."""
    lines = ["[Connecting] connecting to 192.0.2.1", "[192.0.2.1:2112] [Connected] connection"]
    for n, trip in enumerate(trips):
        if not isinstance(trip, str):
            sd, rd, rtt = map(go_duration, (*trip, sum(trip)))
            lines.append(f"seq={n} rtt={rtt} rd={rd} sd={sd} ipdv=n/a")
    sent, got, arrived = len(trips), len(lines) - 2, len(trips) - trips.count("up")
    lines += [
        f"      duration: {go_duration((sent - 1) * interval_ms + 300)} (wait 300ms)",
        f"  packets sent/received: {sent}/{got} ({1 - got / sent:.2%} loss)",
        f"server packets received: {arrived}/{sent} "
        f"({1 - arrived / sent:.2%}/{1 - got / arrived:.2%} loss up/down)",
    ]
    return "\n".join(lines).encode()


def irtt_json(trips, interval_ms):
    def entry(n, trip):
        sent = {"wall": unix_ms(n * interval_ms) * 10**6, "monotonic": n * interval_ms * 10**6 + 7}
        known = {"seqno": n, "timestamps": {"client": {"send": sent, "receive": {}}}}
        if isinstance(trip, str):
            return known | {"lost": f"true_{trip}", "delay": {}}
        up, down = (round(ms * 10**6) for ms in trip)
        return known | {"lost": "false", "delay": {"send": up, "receive": down, "rtt": up + down}}

    return json.dumps({"round_trips": [entry(*item) for item in enumerate(trips)]}).encode()


def iperf_report(mbps, seconds, protocol, reverse, is_server):
    """What one end writes with -J. The receiver gets `mbps`, and the sender offers 900."""
    sends = is_server == reverse
    role = "accepted_connection" if is_server else "connecting_to"
    settings = {"protocol": protocol, "blksize": 500, "reverse": int(reverse)}
    sums = [
        {"seconds": seconds, "bits_per_second": 1e6 * (900 if sends else rate), "sender": sends}
        for rate in mbps
    ]
    arrived = 0 if is_server and sends else 1e6 * sum(mbps) / len(mbps)
    return {
        "start": {role: {"host": "192.0.2.1"}, "test_start": settings},
        "intervals": [{"streams": [total], "sum": total} for total in sums],
        "end": {"sum_received": {"bits_per_second": arrived}},
    }


def iperf_stream(report, is_full):
    events = [("start", report["start"]), *(("interval", item) for item in report["intervals"])]
    events += [(key, report[key]) for key in report if key.startswith("server_")]
    lines = [
        json.dumps({"event": e, "data": data}) for e, data in [*events, ("end", report["end"])]
    ]
    return "\n".join(lines + [json.dumps(report, indent="\t")] * is_full)


def iperf_receiver_text(mbps, seconds, is_server):
    """A TCP test with two streams."""
    lines = ["Accepted connection from 192.0.2.2, port 5000"]
    if not is_server:
        lines = ["Connecting to host 192.0.2.1, port 5201", "Reverse mode, remote host is sending"]
    lines.append("[ ID] Interval           Transfer     Bitrate")
    spans = [(n * seconds, (n + 1) * seconds, rate, "") for n, rate in enumerate(mbps)]
    for start, end, rate, role in [*spans, (0, len(mbps) * seconds, 1, "receiver")]:
        for stream, part in (("  5", rate / 2), ("  7", rate / 2), ("SUM", rate)):
            shown = f"{part:g} Mbits/sec" if part >= 1 else f"{1000 * part:g} Kbits/sec"
            lines.append(f"[{stream}] {start:6.2f}-{end:<6.2f} sec  1.00 MBytes  {shown}    {role}")
    return "\n".join(lines)
