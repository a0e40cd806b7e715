"""Draws what happens in a scenario: its traffic, dishes, link changes, fades and failures.

Most of it concerns the main pair of sites and the route between them, so that features meet.
"""

from typing import NamedTuple

STARLINK_PERIOD_S = 15  # a period must be a whole number of steps


class Stage(NamedTuple):
    """What has been drawn already, for the events to refer to."""

    run_s: float
    step_s: float
    places: dict
    """The named places, by kind."""
    users: int
    """The number of user terminals."""
    isls: list
    """The links on the main pair's shortest route, and a few others."""
    satellites: list
    """The satellites on that route, and a few others."""

    def names(self, *kinds):
        return [place["name"] for kind in kinds for place in self.places[kind]]

    @property
    def main_pair(self):
        return self.names("sites")[:2]


def _ends(dice, stage, main_share):
    everyone = stage.names("sites", "gateways", "pops", "terminals")
    ends = dice.sample(stage.main_pair if dice.chance(main_share) else everyone, 2)
    return dict(zip(("source", "destination"), ends, strict=True))


def _span(dice, stage, probability):
    return dice.some(probability, start_s=[0.3, 2, stage.run_s / 2], duration_s=[2, 4])


def traffic(dice, stage):
    pings = [_ends(dice, stage, 1) | dice.some(0.7, qos_class=[1, 1, 1, 2])]
    pings += [
        _ends(dice, stage, 0.2)
        | _span(dice, stage, 0.3)
        | dice.some(0.5, qos_class=[1, 2, 3], interval_s=[0.05, 0.25, 0.7])
        for _ in range(dice.choice([0, 1, 2]))
    ]
    table = {"pings": pings, "flows": [_flow(dice, stage) for _ in range(dice.choice([0, 1, 1]))]}
    if stage.users and dice.chance(0.7):
        table["sessions"], table["session_mbps"] = dice.choice([2, 5]), dice.choice([0.05, 0.2])
        table["gateway_share"] = dice.choice([0, 0.5, 1]) if stage.places["gateways"] else 0
        table |= dice.some(0.7, session_mean_s=[2, 4])
    if dice.chance(0.6):
        table |= _sessions_file(dice, stage)
    table |= dice.some(0.15, on_s=[0.3, 2], off_s=[0.5], congestion_control=["reno"])
    if dice.chance(0.2):
        shares = dice.choice([(0.5, 0.25, 0.25), (0, 0, 1)])
        table["classes"] = [{"share": s, "delay_ms": 400, "loss": 0.01} for s in shares]
    return table


def steady_state(seed, values):
    """Depends on the seed alone, so that the other draws stay as they are."""
    traffic = values["traffic"]
    if seed % 4 == 1:
        values["warmup_s"] = 1.5 if seed % 8 == 1 else 3
    if seed % 3 == 0 and traffic.get("sessions"):  # about as many sessions, given as their load
        on_s, mean_s = traffic.get("on_s", 1), traffic.get("session_mean_s", 30)
        sending_s = mean_s * on_s / (on_s + traffic.get("off_s", 0))
        gbit = traffic.pop("sessions") * sending_s * traffic["session_mbps"] / 1000
        traffic["offered_gbps"] = gbit / values["duration_s"]


def programs(seed, dice, stage):
    """Depends on the seed alone. The program sends nothing, so that it upsets no check."""
    if seed % 10 != 7:
        return []
    how = {"shell": seed % 20 == 7, "server": False, "ends_run": False, "duration_s": 2}
    files = [dice.write("note.txt", [["hello"]])]
    return [
        {"host": stage.main_pair[0], "command": "cat note.txt", "start_s": 1, "files": files, **how}
    ]


def computers(dice, stage, values):
    """Puts computers on board, mostly on the main pair's route, and gives them traffic."""
    if dice.chance(0.75):
        return
    carriers = sorted({dice.choice(stage.satellites) for _ in range(3)})
    values["constellation"]["onboard_hosts"] = dice.choice([carriers, carriers, "all"])
    values["constellation"] |= dice.some(0.2, onboard_cpu_share=[0.5])
    names = [f"onboard{satellite}" for satellite in carriers]

    def ends():
        computer, *others = dice.sample(names, len(names))
        other = dice.choice(stage.names("sites", "gateways", "pops") + others)
        return dict(zip(("source", "destination"), dice.sample([computer, other], 2), strict=True))

    values["traffic"]["pings"] += [ends() | dice.some(0.5, qos_class=[1, 2]) for _ in range(2)]
    if dice.chance(0.4):
        values["traffic"]["flows"].append(_flow(dice, stage) | ends())
    if dice.chance(0.3):
        change = dice.one(rate_mbps=[0.5, 3], delay_ms=[10], loss=[0.1])
        values["link_changes"].append({"host": dice.choice(names)} | change | _when(dice, stage))
    if dice.chance(0.2):
        values["failures"].append({"satellite": dice.choice(carriers)} | _when(dice, stage))


def _flow(dice, stage):
    flow = _ends(dice, stage, 0.9) | _span(dice, stage, 0.25) | dice.some(0.4, qos_class=[1, 2, 3])
    if dice.chance(0.08):
        return flow | {"protocol": "tcp"} | dice.some(0.6, congestion_control=["reno", "cubic"])
    return flow | {"protocol": "udp", "rate_mbps": dice.choice([0.3, 0.6, 1, 6, 12])}


def tcp(dice, traffic):
    """Makes the random sessions TCP now and then, or else turns the simulator's TCP off."""
    if not traffic.get("sessions") or dice.chance(0.8):
        return dice.some(0.05, simulate_tcp=[False])
    if "off_s" in traffic or dice.chance(0.3):
        return {"session_protocol": "tcp"}
    sizes = {"session_bytes": dice.choice([1, 30_000, 400_000])}
    return {"session_protocol": "tcp"} | sizes | dice.some(0.8, session_bytes_spread=[0.5, 1])


def _sessions_file(dice, stage):
    keys, header = {}, ["source", "destination", "start", "duration", "rate", "class", "used"]
    rows = []
    for start_s in dice.sample(range(int(stage.run_s) - 2), dice.choice([1, 2])):
        sending = dice.choice([1, 2, 3]), dice.choice([0.05, 0.1, 0.3]), dice.choice([1, 2, 3])
        rows.append([*_ends(dice, stage, 0.4).values(), start_s + 0.1, *sending, "yes"])
    if dice.chance(0.3):
        header[:2] = "odkud", "kam"
        keys["sessions_columns"] = {"source": "odkud", "destination": 2}
    if dice.chance(0.3):
        rows.append([*stage.main_pair, 0, 100, 1000, 1, "no"])
        keys["sessions_filter"] = {"used": "yes"}
    return keys | {"sessions_file": dice.write("sessions.csv", [header, *rows])}


def access(dice, stage):
    if dice.chance(0.55):
        return {}
    pair = stage.main_pair
    table = dice.one(hosts=[pair[:1], pair[1:], pair], all_terminals=[True])
    table |= dice.some(0.25, model=["starlink"])
    if dice.chance(0.5) or ("model" in table and STARLINK_PERIOD_S % stage.step_s):
        table["reconfiguration_s"] = dice.choice([2, 4, 6])
        table |= dice.some(0.4, satellite_change_share=[0.5, 1], rate_spread=[0.2])
        if dice.chance(0.7):
            table["outage_ms"] = dice.choice([50, 300, 700])
            table |= dice.some(0.5, outage_spread=[0.5], outage_packets=["held", "lost"])
        if dice.chance(0.4):
            table |= {"slot_delay_ms": 8} | dice.some(0.5, slot_delay_spread=[0.7])
    table |= dice.some(0.4, delay_ms=[5, 100], downlink_mbps=[3, 25], uplink_mbps=[3, 10])
    table |= dice.some(0.25, jitter_ms=[1, 5], buffer_packets=[10, 50, 200])
    table |= dice.some(0.1, loss=[0.02])
    if dice.chance(0.1):
        table |= {"burst_every_s": 2, "burst_ms": 100}
    return table | (_traces(dice) if dice.chance(0.45) else {})


def _traces(dice):
    values = {"rate_mbps": [3, 5, 8], "delay_ms": [20, 60, 250], "loss": [0, 0, 0.05]}
    table, has_delays = {}, False
    for key in dice.sample(["trace_file", "downlink_file", "uplink_file", "delay_file"], 2):
        if table and dice.chance(0.7):
            break
        if key == "delay_file":
            columns, rows = ["delay_ms"], [[dice.choice([20, 30, 50])] for _ in range(4)]
            table |= dice.some(0.5, delay_step_ms=[100, 700])
        else:
            columns = dice.choice([["rate_mbps"], ["rate_mbps"], ["delay_ms"], list(values)])
            rows = [["time_s", *columns]]
            rows += [[at_s, *(dice.choice(values[c]) for c in columns)] for at_s in (0, 0.5, 1)]
        table[key], has_delays = dice.write(f"{key}.csv", rows), has_delays or "delay_ms" in columns
    if "trace_file" in table and has_delays:
        table["trace_columns"] = {"time": "time_s"}
    return table | (dice.some(0.5, trace_delay=["replaces", "adds"]) if has_delays else {})


def _when(dice, stage):
    when = {"at_s": dice.time_s(0.5, stage.run_s - 1)} if dice.chance(0.8) else {}
    return when | dice.some(0.75, duration_s=[0.4, 1, 1, 2.5])


def link_changes(dice, stage):
    changes = []
    for _ in range(dice.choice([0, 0, 1, 1, 2, 3])):
        if stage.isls and dice.chance(0.3):
            change = {"link": dice.choice(stage.isls)}
            change |= dice.some(0.5, direction=["both", "forward"])
        else:
            change = {"host": dice.choice(2 * stage.main_pair + stage.names("gateways")[:1])}
            change |= dice.some(0.4, direction=["both", "up", "down"])
        settings = {"delay_ms": [0, 10, 90], "loss": [0.1, 1], "buffer_packets": [3, 50]}
        change |= dice.some(0.7, rate_mbps=[0.05, 0.05, 0.5, 2, 3]) or dice.one(**settings)
        changes.append(change | dice.some(0.1, **settings) | _when(dice, stage))
    return changes


def fades(dice, stage):
    drawn = []
    for _ in range(dice.choice([0, 0, 1, 1, 2])):
        place = dice.choice(2 * stage.places["sites"][:2] + stage.places["gateways"][:1])
        fade = {key: place[key] for key in ("latitude_deg", "longitude_deg")}
        if dice.chance(0.05):
            fade = {"place": "Frankfurt am Main"}
        fade |= dice.some(0.9, rate_share=[0, 0.05, 0.25, 0.25, 0.5, 0.99])
        drawn.append(fade | dice.some(0.3, radius_km=[500, 5000]) | _when(dice, stage))
    return drawn


def failures(dice, stage):
    subjects = {
        "satellite": stage.satellites,
        "controller": [0],
        "share_of_satellites": [0.1],
        "share_of_controllers": [0.5, 1],
        "share_of_links": [0.1, 0.2],
    }
    if stage.isls:
        subjects["link"] = stage.isls
    return [
        dice.one(**subjects) | _when(dice, stage) | dice.some(0.2, spread_s=[1])
        for _ in range(dice.choice([0, 0, 0, 0, 1, 1, 2]))
    ]
