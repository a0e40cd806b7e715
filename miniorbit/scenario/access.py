"""The `[access]` and `[[fades]]` tables of a scenario. docs/access.md explains them."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from miniorbit.errors import suggest
from miniorbit.files import cities
from miniorbit.files._traces.headings import KEYS, meaning
from miniorbit.scenario._queues import QueueName
from miniorbit.scenario.tables import YEAR_S, Conflict, FileName, Table

MODELS: dict[str, dict[str, object]] = {
    # "Fitted" is by scripts/fit_access.py, to the first halves of Zhao and Pan's ping and iperf3
    # traces from a dish to the Seattle PoP (MMSys 2024).
    "starlink": {
        "reconfiguration_s": 15.0,  # seen in those traces
        "satellite_change_share": 0.7,  # SatInView saw 59 to 86%
        "outage_ms": 93.0,  # COSME's percentiles 5, 50 and 95 are 24, 93 and 257 ms
        "outage_spread": 0.72,
        "outage_packets": "held",  # the Seattle pings are late at a reconfiguration, not lost
        "delay_ms": 3.59,  # fitted
        "slot_delay_ms": 3.86,  # fitted
        "slot_delay_spread": 0.95,  # fitted
        "jitter_ms": 7.4,  # fitted
        "downlink_mbps": 26.25,  # fitted
        "rate_spread": 0.26,  # fitted
        "uplink_mbps": 10.0,  # our choice: the traces have no upload
        "buffer_packets": 300,  # our choice
        "burst_every_s": 10.0,  # our choice; with the next, about the download's 0.2% resent
        "burst_ms": 20.0,
    }
}
TRACE_KEYS = ("trace_file", "delay_file", "downlink_file", "uplink_file")
Share = Annotated[float, Field(ge=0, le=1)]
Spread = Annotated[float, Field(ge=0, le=3)]
Milliseconds = Annotated[float, Field(ge=0, le=10_000)]
Mbps = Annotated[float, Field(ge=0.001, le=1e6)]
NEEDS = {
    **dict.fromkeys(("satellite_change_share", "outage_ms", "slot_delay_ms"), "reconfiguration_s"),
    **dict.fromkeys(("outage_spread", "outage_packets"), "outage_ms"),
    "rate_spread": "reconfiguration_s",
    "slot_delay_spread": "slot_delay_ms",
    "burst_ms": "burst_every_s",
    "burst_every_s": "burst_ms",
    "delay_step_ms": "delay_file",
}
"""Keys that have no effect without another key."""


class Access(Table):
    """The `[access]` table: how the links of chosen terminals differ from ideal ones."""

    hosts: list[str] = Field(default=[], max_length=10_000)
    all_terminals: bool = False
    model: Literal["starlink"] | None = None
    reconfiguration_s: float | None = Field(default=None, ge=1, le=3600)
    satellite_change_share: Share | None = None
    outage_ms: Milliseconds | None = None
    outage_spread: Spread | None = None
    outage_packets: Literal["held", "lost"] | None = None
    delay_ms: Milliseconds | None = None
    slot_delay_ms: Milliseconds | None = None
    slot_delay_spread: Spread | None = None
    jitter_ms: Milliseconds | None = None
    downlink_mbps: Mbps | None = None
    uplink_mbps: Mbps | None = None
    rate_spread: Spread | None = None
    buffer_packets: int | None = Field(default=None, ge=1, le=100_000)
    queue: QueueName | None = None
    loss: Share | None = None
    burst_every_s: float | None = Field(default=None, ge=0.1, le=YEAR_S)
    burst_ms: Milliseconds | None = None
    trace_file: FileName | None = None
    trace_columns: dict[str, str | int] | None = None
    delay_file: FileName | None = None
    downlink_file: FileName | None = None
    uplink_file: FileName | None = None
    delay_step_ms: float | None = Field(default=None, ge=0.1, le=60_000)
    trace_delay: Literal["replaces", "adds"] | None = None

    @property
    def is_on(self) -> bool:
        """Whether any terminal has been chosen."""
        return bool(self.hosts) or self.all_terminals

    @model_validator(mode="before")
    @classmethod
    def _named_values(cls, keys: object) -> object:
        """Fills in the model's values, so that a run folder keeps them."""
        return MODELS.get(str(keys.get("model")), {}) | keys if isinstance(keys, dict) else keys

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, needed in NEEDS.items():
            if getattr(self, key) is not None and getattr(self, needed) is None:
                raise Conflict((key,), f"needs access.{needed}")
        if self.trace_columns is not None and not any(getattr(self, key) for key in TRACE_KEYS):
            raise Conflict(("trace_columns",), "needs access.trace_file, or another trace")
        named: dict[str, str] = {}
        for key in self.trace_columns or ():
            if (found := meaning(key)) is None or found.what == "index":
                raise Conflict(("trace_columns", key), f"is not known; {suggest(key, KEYS)}")
            if named.setdefault(found.key, key) != key:
                raise Conflict(("trace_columns", key), f"names the same as {named[found.key]}")
        return self


class Fade(Table):
    """An item of `[[fades]]`: bad weather over a circle. A city's name needs no coordinates."""

    at_s: float = Field(default=0, ge=0, le=YEAR_S)
    duration_s: float | None = Field(default=None, ge=0.01, le=YEAR_S)
    place: str | None = None
    latitude_deg: float = Field(ge=-90, le=90)
    longitude_deg: float = Field(ge=-180, le=180)
    radius_km: float = Field(default=50, gt=0, le=20_100)
    rate_share: Share = 0

    @model_validator(mode="before")
    @classmethod
    def _by_city_name(cls, keys: object) -> object:
        if not isinstance(keys, dict) or not isinstance(keys.get("place"), str):
            return keys
        if keys.keys().isdisjoint({"latitude_deg", "longitude_deg"}):
            latitude, longitude = cities.locate(keys["place"])
            return keys | {"latitude_deg": latitude, "longitude_deg": longitude}
        return keys
