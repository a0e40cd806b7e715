"""Every key of a scenario, with its default and its limits. docs/scenarios.md explains them."""

import codecs
import math
from datetime import UTC, date, datetime, time
from pathlib import Path
from typing import Any, Literal, Self, get_args

import numpy as np
import tomli_w
from pydantic import Field, PrivateAttr, field_validator, model_validator

from miniorbit.files import cities
from miniorbit.files.cache import read_once
from miniorbit.files.demands import Demand, Demands, read_traffic
from miniorbit.files.elements import FIRST_YEAR, LAST_YEAR
from miniorbit.files.places import MAX_NAME, MAX_PLACES, Place, read_places
from miniorbit.files.selection import Selection, Value
from miniorbit.files.text import is_printable
from miniorbit.scenario._onboard import computer_names
from miniorbit.scenario._plugin_files import Files, PluginFile, check_choice, read_plugin
from miniorbit.scenario._policy import checked
from miniorbit.scenario._programs import MAX_PROGRAMS, Program
from miniorbit.scenario._queues import LinksQueues, OwnQueue
from miniorbit.scenario._routers import Routers
from miniorbit.scenario.access import TRACE_KEYS, Access, Fade
from miniorbit.scenario.constellation import MAX_SATELLITES as MAX_SATELLITES
from miniorbit.scenario.constellation import Constellation as Constellation
from miniorbit.scenario.gateways import GATEWAYS
from miniorbit.scenario.names import check_names
from miniorbit.scenario.tables import YEAR_S, Conflict, FileName, Table, check_selections

ETHERNET_MTU_BYTES = 1500
QOS_CLASSES = 3
ALGORITHM_NAME = r"^[a-z0-9_]{1,15}$"  # of a TCP congestion control, as Linux spells it
# The (table, key) pairs whose values are names of data files.
FILE_KEYS = (
    ("constellation", "orbits_file"),
    ("constellation", "isls_file"),
    ("ground", "pops_file"),
    ("ground", "sites_file"),
    ("ground", "gateways_file"),
    ("ground", "terminals_file"),
    ("ground", "population_file"),
    ("traffic", "sessions_file"),
    ("routers", "ospf_template"),
    ("routers", "isis_template"),
    *(("access", key) for key in TRACE_KEYS),
)
PlaceColumns = dict[Literal["name", "latitude", "longitude"], str | int]
SessionColumns = dict[
    Literal[
        "source", "destination", "start", "duration", "end", "rate", "unit", "protocol", "class"
    ],
    str | int,
]
Filter = dict[str, Value | list[Value]]
PlaceKind = Literal["sites", "pops", "gateways", "terminals"]
PLACE_KINDS: tuple[PlaceKind, ...] = get_args(PlaceKind)
"""Where two places have the same name, the one of the earlier kind is meant."""
MAX_FLOWS = 1000
_MAX_SESSIONS = 2_000_000
USUAL_ANTENNAS = 8
MAX_RELAYED_NODES = 10_000  # the table of legs has a row and a column for each


class Motion(Table):
    """The `[motion]` table: when the orbits start, how fast they run, and the time step."""

    orbit_speed: float = Field(default=1, ge=0, le=10_000)
    step_s: float = Field(default=1, ge=0.05, le=600)
    start_s: float = Field(default=0, ge=0, le=YEAR_S)
    start_jitter_s: float = Field(default=0, ge=0, le=YEAR_S)
    start_time: datetime | None = None
    skip_idle_s: float = Field(default=1800, ge=0, le=YEAR_S)

    @field_validator("start_time", mode="before")
    @classmethod
    def _in_utc(cls, when: object) -> object:
        if isinstance(when, str):
            when = datetime.fromisoformat(when)
        if type(when) is date:
            when = datetime.combine(when, time())
        if isinstance(when, datetime):
            if not FIRST_YEAR <= when.year <= LAST_YEAR:
                raise ValueError(f"must be in the years {FIRST_YEAR} to {LAST_YEAR}")
            return when.astimezone(UTC) if when.tzinfo else when.replace(tzinfo=UTC)
        return when


class Links(LinksQueues):
    """The `[links]` table: link rates, packet size, queues and the hop limit."""

    isl_mbps: float = Field(default=10, ge=0.001, le=1e6)
    downlink_mbps: float = Field(default=10, ge=0.001, le=1e6)
    uplink_mbps: float = Field(default=50, ge=0.001, le=1e6)
    antenna_mbps: float | None = Field(default=None, ge=0.001, le=1e6)
    packet_bytes: int = Field(default=ETHERNET_MTU_BYTES, ge=64, le=10_000_000)
    buffer_packets: int = Field(default=30, ge=1, le=100_000)
    priority_queues: bool = False
    hop_limit: int = Field(default=60, ge=1, le=254)
    rate_scale: float | None = Field(default=None, ge=1e-6, le=1000)


class Clusters(Table):
    """The `[clusters]` table: the largest size of a cluster, and where its controller sits."""

    planes: int = Field(default=3, ge=1)
    slots: int = Field(default=4, ge=1)
    placement: Literal["centre"] | list[int] | PluginFile = "centre"

    @field_validator("placement", mode="before")
    @classmethod
    def _known_placement(cls, value: object) -> object:
        if isinstance(value, list) and value and all(type(n) is int and n >= 0 for n in value):
            return value
        return check_choice(value, ["centre"], "a list of satellites' numbers")


class Site(Table):
    """A named place on the ground, fixed or moving. A city's name needs no coordinates."""

    name: str = Field(min_length=1, max_length=MAX_NAME)
    latitude_deg: float = Field(ge=-90, le=90)
    longitude_deg: float = Field(ge=-180, le=180)
    speed_km_h: float = Field(default=0, ge=0, le=5000)
    heading_deg: float = Field(default=90, ge=0, le=360)
    pop: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _by_city_name(cls, site: object) -> object:
        site = {"name": site} if isinstance(site, str) else site
        if not isinstance(site, dict) or not isinstance(site.get("name"), str):
            return site
        if site.keys() <= {"name", "speed_km_h", "heading_deg", "pop"}:
            latitude, longitude = cities.locate(site["name"])
            return site | {"latitude_deg": latitude, "longitude_deg": longitude}
        return site

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if not is_printable(name) or not name.strip():
            raise ValueError("must be printable text")
        return name.strip()


class Ground(Table):
    """The `[ground]` table: sites, gateways and user terminals, and how they hand over."""

    sites: list[Site] = Field(default=[], max_length=MAX_PLACES)
    sites_file: FileName | None = None
    sites_columns: PlaceColumns | None = None
    sites_filter: Filter | None = None
    gateways_file: FileName | None = None
    gateways_columns: PlaceColumns | None = None
    gateways_filter: Filter | None = None
    terminals_file: FileName | None = None
    terminals_columns: PlaceColumns | None = None
    terminals_filter: Filter | None = None
    pops: list[Site] = Field(default=[], max_length=MAX_PLACES)
    pops_file: FileName | None = None
    pops_columns: PlaceColumns | None = None
    pops_filter: Filter | None = None
    gateway_sites: list[Site] = Field(default=[], max_length=MAX_PLACES)
    gateway_antennas: int | None = Field(default=None, ge=1, le=64)
    fibre_us_per_km: float = Field(default=5, ge=0, le=100)
    fibre_range_km: float | None = Field(default=None, ge=0)
    population_file: FileName | None = None
    terminals: int = Field(default=100, ge=0, le=100_000)
    terminal_pool: int = Field(default=10_000, ge=0, le=1_000_000)
    gateways: int = Field(default=len(GATEWAYS), ge=0, le=len(GATEWAYS))
    terminal_elevation_deg: float = Field(default=10, ge=0, lt=90)
    gateway_elevation_deg: float = Field(default=10, ge=0, lt=90)
    max_range_km: float | None = Field(default=None, gt=0)
    handover_overlap_s: float = Field(default=1.5, ge=0, le=60)
    handover: Literal["highest", "longest", "load"] | PluginFile = "highest"
    moving_share: float = Field(default=0, ge=0, le=1)
    moving_speed_km_h: float = Field(default=900, ge=0, le=5000)

    @field_validator("handover", mode="before")
    @classmethod
    def _known_handover(cls, value: object) -> object:
        return check_choice(value, ["highest", "longest", "load"])

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_selections(self, "sites", "gateways", "terminals", "pops")
        for key in ("sites", "gateway_sites", "pops"):
            seen: set[str] = set()
            for index, site in enumerate(getattr(self, key)):
                if site.name.casefold() in seen:
                    raise Conflict((key, index, "name"), f"there are two sites '{site.name}'")
                seen.add(site.name.casefold())
                for only in ("speed_km_h", "pop") if key != "sites" else ():
                    if getattr(site, only):
                        raise Conflict((key, index, only), "is only for ground.sites")
        return self


class Transfer(Table):
    """The keys that flows and pings share: two named ends, a time span and a QoS class."""

    source: str
    destination: str
    start_s: float = Field(default=0, ge=0)
    duration_s: float | None = Field(default=None, ge=1)
    qos_class: int = Field(default=QOS_CLASSES, ge=1, le=QOS_CLASSES)

    def end_s(self, run_s: float) -> float:
        """Return when the transfer ends, in a run that lasts `run_s` seconds."""
        return run_s if self.duration_s is None else min(run_s, self.start_s + self.duration_s)


class Flow(Transfer):
    """An iperf3 flow over TCP or UDP: an item of `traffic.flows`."""

    protocol: Literal["tcp", "udp"] = "tcp"
    rate_mbps: float | None = Field(default=None, ge=0.001, le=1e6)
    congestion_control: str | None = Field(default=None, pattern=ALGORITHM_NAME)

    @field_validator("protocol", mode="before")
    @classmethod
    def _any_case(cls, protocol: object) -> object:
        return protocol.lower() if isinstance(protocol, str) else protocol

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.protocol == "udp" and self.rate_mbps is None:
            raise Conflict(("protocol",), "a UDP flow needs rate_mbps")
        if self.protocol == "udp" and self.congestion_control:
            raise Conflict(("congestion_control",), "is only for TCP flows")
        return self


class Ping(Transfer):
    """A series of pings: an item of `traffic.pings`."""

    interval_s: float = Field(default=0.1, ge=0.002, le=60)


class QosClass(Table):
    """A QoS class: its share of the sessions, and its budgets for mean latency and for loss."""

    share: float = Field(ge=0, le=1)
    delay_ms: float = Field(gt=0)
    loss: float = Field(ge=0, le=1)


class Traffic(Table):
    """The `[traffic]` table: flows, pings, and sessions, which are one-way UDP or TCP streams."""

    flows: list[Flow] = Field(default=[], max_length=MAX_FLOWS)
    pings: list[Ping] = Field(default=[], max_length=1000)
    programs: list[Program] = Field(default=[], max_length=MAX_PROGRAMS)
    congestion_control: str = Field(default="cubic", pattern=ALGORITHM_NAME)
    sessions: int = Field(default=0, ge=0, le=_MAX_SESSIONS)
    offered_gbps: float | None = Field(default=None, ge=0, le=1e9)
    session_mbps: float = Field(default=1, ge=0.001, le=1e6)
    session_mean_s: float = Field(default=30, ge=1, le=YEAR_S)
    gateway_share: float = Field(default=0.5, ge=0, le=1)
    session_protocol: Literal["udp", "tcp"] = "udp"
    session_bytes: int | None = Field(default=None, ge=1, le=10**13)
    session_bytes_spread: float = Field(default=0, ge=0, le=3)
    simulate_tcp: bool = True
    sessions_file: FileName | None = None
    sessions_columns: SessionColumns | None = None
    sessions_filter: Filter | None = None
    on_s: float = Field(default=1, ge=0.01, le=YEAR_S)
    off_s: float = Field(default=0, ge=0, le=YEAR_S)
    classes: list[QosClass] = Field(
        default=[
            QosClass(share=0.10, delay_ms=150, loss=1e-2),
            QosClass(share=0.34, delay_ms=200, loss=1e-4),
            QosClass(share=0.56, delay_ms=300, loss=1e-6),
        ],
        min_length=1,
        max_length=QOS_CLASSES,
    )

    def _check_tcp(self) -> None:
        if self.session_bytes and self.session_protocol != "tcp":
            raise Conflict(("session_bytes",), 'needs traffic.session_protocol = "tcp"')
        if self.session_bytes and self.off_s:
            raise Conflict(("off_s",), "is for sessions with a duration, not with session_bytes")
        if self.session_bytes_spread and not self.session_bytes:
            raise Conflict(("session_bytes_spread",), "needs traffic.session_bytes")
        if self.session_protocol == "tcp" and not self.simulate_tcp:
            raise Conflict(("session_protocol",), "cannot be tcp while simulate_tcp is false")

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_selections(self, "sessions")
        self._check_tcp()
        if abs((total := sum(qos.share for qos in self.classes)) - 1) > 1e-6:
            raise Conflict(("classes",), f"the shares add up to {total:g}, not 1")
        if self.sessions and self.offered_gbps is not None:
            cause = "contradicts traffic.sessions: each sets the number of sessions, so give one"
            raise Conflict(("offered_gbps",), cause)
        return self

    @property
    def _session_gbit(self) -> float:
        """What a random session sends on average."""
        if self.session_bytes:  # the median of a log-normal size
            return 8e-9 * self.session_bytes * math.exp(self.session_bytes_spread**2 / 2)
        mean_s, duty = self.session_mean_s, self.on_s / (self.on_s + self.off_s)
        sending_s = duty * (mean_s + math.exp(-mean_s))  # a duration of 0 s is drawn as 1 s
        if self.off_s:
            # A session begins by sending. After t seconds it still sends with the probability
            # duty + (1 - duty) exp(-rate t). `fading` is the mean of that exponential at its end.
            rate = 1 / self.on_s + 1 / self.off_s
            fading = math.exp(mean_s * math.expm1(-rate)) + math.exp(-mean_s) * math.expm1(-rate)
            sending_s += (1 - duty) * (1 - fading) / rate
        return self.session_mbps / 1000 * sending_s


class Routing(Table):
    """The `[routing]` table: the settings of the routing policies and their controllers."""

    update_interval_s: float = Field(default=1, ge=0.1, le=600)
    overload: float = Field(default=0.8, ge=0.05, le=2)
    k_paths: int = Field(default=3, ge=1, le=32)
    idle_timeout_s: int = Field(default=3, ge=1, le=600)
    path_selection: Literal["best_of_k", "weighted", "min_cut"] = "best_of_k"
    share_loads: bool = False
    connection_counters: bool = True
    sideways_exits: bool = True
    announce_moves: bool = True
    control_delay: bool = True
    control_rate_mbps: float | None = Field(default=None, ge=0.001, le=1e6)
    control_loss: float = Field(default=0, ge=0, le=0.9)
    control_timeout_ms: float = Field(default=200, ge=1, le=10_000)
    compute_ms: float = Field(default=0, ge=0, le=2000)
    takeover_s: float = Field(default=1, ge=0.1, le=600)
    elb_fairly_busy: float = Field(default=0.6, gt=0, le=2)
    elb_busy: float = Field(default=0.8, gt=0, le=2)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.elb_fairly_busy > self.elb_busy:
            raise Conflict(("elb_fairly_busy",), "must not be above elb_busy")
        return self


class Failure(Table):
    """An item of `[[failures]]`: which satellites, links or controllers fail, and when."""

    at_s: float = Field(default=0, ge=0, le=YEAR_S)
    spread_s: float = Field(default=0, ge=0, le=YEAR_S)
    duration_s: float | None = Field(default=None, ge=0.01, le=YEAR_S)
    satellite: int | None = Field(default=None, ge=0)
    link: list[int] | None = Field(default=None, min_length=2, max_length=2)
    controller: int | None = Field(default=None, ge=0)
    share_of_satellites: float | None = Field(default=None, ge=0, le=1)
    share_of_links: float | None = Field(default=None, ge=0, le=1)
    share_of_controllers: float | None = Field(default=None, ge=0, le=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        subjects = [key for key in type(self).model_fields if not key.endswith("_s")]
        if sum(getattr(self, key) is not None for key in subjects) != 1:
            raise ValueError(f"must have exactly one of {', '.join(subjects)}")
        return self


class LinkSettings(OwnQueue):
    """What can be changed on a running link."""

    rate_mbps: float | None = Field(default=None, ge=0.001, le=1e6)
    delay_ms: float | None = Field(default=None, ge=0, le=10_000)
    loss: float | None = Field(default=None, ge=0, le=1)
    buffer_packets: int | None = Field(default=None, ge=1, le=100_000)


class LinkChange(LinkSettings):
    """One `[[link_changes]]` table: a timed change to a link between satellites, or to a host's."""

    at_s: float = Field(default=0, ge=0, le=YEAR_S)
    duration_s: float | None = Field(default=None, ge=0.01, le=YEAR_S)
    link: list[int] | None = Field(default=None, min_length=2, max_length=2)
    host: str | None = None
    direction: Literal["both", "forward", "up", "down"] = "both"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.link is None) == (self.host is None):
            raise ValueError("must have exactly one of link, host")
        if all(getattr(self, key) is None for key in LinkSettings.model_fields):
            raise ValueError(
                "changes nothing; set rate_mbps, delay_ms, loss, buffer_packets or queue"
            )
        allowed = ("both", "forward") if self.link else ("both", "up", "down")
        if self.direction not in allowed:
            subject = "link" if self.link else "host"
            raise Conflict(("direction",), f"for a {subject}, must be one of {', '.join(allowed)}")
        return self


class Scenario(Table):
    """The complete, checked description of an experiment. `load_scenario` makes one."""

    seed: int = Field(default=1, ge=0, lt=2**63)
    duration_s: float = Field(default=60, gt=0, le=YEAR_S)
    stop_s: float | None = Field(default=None, gt=0, le=YEAR_S)
    warmup_s: float = Field(default=0, ge=0, le=YEAR_S)
    encoding: str | None = None
    constellation: Constellation = Constellation()
    motion: Motion = Motion()
    links: Links = Links()
    clusters: Clusters = Clusters()
    ground: Ground = Ground()
    access: Access = Access()
    traffic: Traffic = Traffic()
    routing: Routing = Routing()
    routers: Routers = Routers()
    policy: dict[str, Any] = Field(default={})
    failures: list[Failure] = Field(default=[], max_length=10_000)
    link_changes: list[LinkChange] = Field(default=[], max_length=10_000)
    fades: list[Fade] = Field(default=[], max_length=1000)
    _origins: list[Any] = PrivateAttr(default_factory=list)
    """The files and overrides that the values came from, for messages."""
    _plugins: dict[str, Files] = PrivateAttr(default_factory=dict)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self.model_dump() == other.model_dump()

    @property
    def run_s(self) -> float:
        """How long a run lasts."""
        return self.duration_s if self.stop_s is None else self.stop_s

    @property
    def _session_count(self) -> int:
        """The number of random sessions, which `traffic.offered_gbps` may set."""
        if (gbps := self.traffic.offered_gbps) is None:
            return self.traffic.sessions
        return round(gbps * self.duration_s / self.traffic._session_gbit)

    def random(self, purpose: str) -> np.random.Generator:
        """Return a random generator that is seeded by the scenario's seed and by `purpose`.

        Each purpose has its own stream, so changing one part of a scenario leaves the random draws
        of the other parts alone.
        """
        return np.random.default_rng([self.seed, *purpose.encode()])

    @property
    def _start_orbit_s(self) -> float:
        """The orbit time at which a run starts."""
        return self.motion.start_s + self.random("start").uniform(0, self.motion.start_jitter_s)

    def _plugin_files(self, file: str) -> Files:
        """Return a plug-in's files as they were when this object was first asked for them.

        So a run's processes and its folder get the same code, even if the user edits it meanwhile.
        """
        if file not in self._plugins:
            self._plugins[file] = read_plugin(Path(file))
        return self._plugins[file]

    def to_toml(self) -> str:
        """Return the scenario as TOML text, including its default values."""
        return tomli_w.dumps(self.model_dump(exclude_none=True))

    @property
    def relays(self) -> bool:
        """Whether gateways pass traffic on. Otherwise they are only its ends, like any terminal."""
        ground = self.ground
        asked = ground.gateway_antennas or ground.pops or ground.pops_file
        return bool(asked) or self.constellation.needs_gateways

    def places(self, kind: PlaceKind) -> list[Place]:
        """Return the named places of this kind. Randomly drawn terminals are left out."""
        ground, file = self.ground, getattr(self.ground, f"{kind}_file")
        selection = Selection.of(
            *(getattr(ground, f"{kind}_{key}") for key in ("columns", "filter"))
        )
        inline = {"sites": ground.sites, "gateways": ground.gateway_sites, "pops": ground.pops}
        places = [Place(s.name, s.latitude_deg, s.longitude_deg) for s in inline.get(kind, ())]
        places += [] if file is None else read_once(read_places, file, self.encoding, selection)
        if kind == "gateways" and not places:
            return [Place(*gateway) for gateway in GATEWAYS[: ground.gateways]]
        return places

    def demands(self) -> list[Demand]:
        """Return the traffic sessions that `traffic.sessions_file` lists, if it is set."""
        table = self.traffic_table()
        return [] if table is None else table.rows()

    def traffic_table(self) -> Demands | None:
        """Like `demands`, but as arrays, and with each row's protocol and class."""
        if (file := self.traffic.sessions_file) is None:
            return None
        columns: Any = self.traffic.sessions_columns
        selection = Selection.of(columns, self.traffic.sessions_filter)
        return read_once(read_traffic, file, self.encoding, selection, self.place_names())

    def place_names(self) -> frozenset[str]:
        """Return the names that traffic can use, in lower case."""
        return self._ground_names() | computer_names(self.constellation)

    def _ground_names(self) -> frozenset[str]:
        lists = map(self.places, PLACE_KINDS)
        return frozenset(place.name.casefold() for places in lists for place in places)

    def flows(self) -> list[Flow]:
        """Return `traffic.flows`, and then a flow for each TCP row of the sessions file."""
        if (table := self.traffic_table()) is None:
            return self.traffic.flows
        return self.traffic.flows + [
            Flow(
                source=table.names[table.source[row]],
                destination=table.names[table.destination[row]],
                start_s=table.start_s.item(row),
                duration_s=float(np.clip(table.duration_s[row], 1, YEAR_S)),
                rate_mbps=table.rate_mbps.item(row),
                qos_class=table.qos_class.item(row) or QOS_CLASSES,
            )
            for row in np.flatnonzero(table.is_tcp)
        ]

    @field_validator("policy", mode="before")
    @classmethod
    def _plain_values(cls, table: object) -> dict[str, Any]:
        return checked(table)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str) -> str:
        try:
            b"a".decode(encoding, "replace")
        except LookupError:
            raise ValueError(f"'{encoding}' is not a known encoding") from None
        return codecs.lookup(encoding).name

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        check_names(self, MAX_FLOWS)
        return self

    @model_validator(mode="after")
    def _check_warm_up(self) -> Self:
        if self.warmup_s >= self.run_s:
            raise Conflict(("warmup_s",), f"leaves nothing of a run of {self.run_s:g} s")
        return self

    @model_validator(mode="after")
    def _check_slots(self) -> Self:
        slot_s, key = self.access.reconfiguration_s, ("access", "reconfiguration_s")
        if slot_s and self.access.is_on:
            if abs((steps := slot_s / self.motion.step_s) - round(steps)) > 1e-6:
                raise Conflict(key, "must be a multiple of motion.step_s")
            if slot_s < self.ground.handover_overlap_s:
                raise Conflict(key, "must not be below ground.handover_overlap_s")
        return self

    @model_validator(mode="after")
    def _check_relays(self) -> Self:
        ground, has_pops = self.ground, bool(self.places("pops"))
        if has_pops and not self.places("gateways"):
            raise Conflict(("ground", "gateways"), "is 0, so nothing can reach the PoPs")
        if ground.fibre_range_km is not None and not has_pops:
            raise Conflict(("ground", "fibre_range_km"), "needs ground.pops or ground.pops_file")
        if self.links.antenna_mbps and not self.relays:
            raise Conflict(("links", "antenna_mbps"), "needs ground.gateway_antennas")
        if self.relays:
            drawn = 0 if ground.terminals_file else ground.terminals
            if drawn + sum(len(self.places(kind)) for kind in PLACE_KINDS) > MAX_RELAYED_NODES:
                cause = f"where gateways relay, the ground has at most {MAX_RELAYED_NODES:,} places"
                raise Conflict(("ground", "terminals"), cause)
        return self

    @model_validator(mode="after")
    def _check_sessions(self) -> Self:
        count, gbps = self._session_count, self.traffic.offered_gbps
        key = ("traffic", "offered_gbps" if gbps else "sessions")
        if gbps and not 0 < count <= _MAX_SESSIONS:
            raise Conflict(
                key,
                f"makes {count:,} sessions, but there must be 1 to {_MAX_SESSIONS:,}; "
                "change traffic.session_mbps or duration_s",
            )
        if count and (len(self.places("terminals")) or self.ground.terminals) < 2:
            raise Conflict(key, f"need{'s' * bool(gbps)} ground.terminals of at least 2")
        if count and self.traffic.gateway_share and not self.places("gateways"):
            raise Conflict(("ground", "gateways"), "is 0, so traffic.gateway_share must be 0 too")
        return self
