"""The keys that choose a link's queue discipline. docs/queues.md explains them."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from miniorbit.scenario.tables import Conflict, Table

QueueName = Literal["droptail", "codel", "fq_codel", "red"]
Milliseconds = Annotated[float, Field(ge=0.01, le=60_000)]
Quantum = Annotated[int, Field(ge=256, le=10_000_000)]
FlowCount = Annotated[int, Field(ge=1, le=65_536)]
Packets = Annotated[float, Field(ge=0.1, le=100_000)]
Share = Annotated[float, Field(ge=1e-6, le=1)]
USED_BY: dict[str, tuple[QueueName, ...]] = {
    "ecn": ("codel", "fq_codel", "red"),
    "codel_target_ms": ("codel", "fq_codel"),
    "codel_interval_ms": ("codel", "fq_codel"),
    "fq_quantum_bytes": ("fq_codel",),
    "fq_flows": ("fq_codel",),
    "red_min_packets": ("red",),
    "red_max_packets": ("red",),
    "red_probability": ("red",),
    "red_weight": ("red",),
}
"""Each parameter, with the disciplines that have it."""


class LinksQueues(Table):
    """The part of the `[links]` table that concerns queue disciplines."""

    queue: QueueName = "droptail"
    isl_queue: QueueName | None = None
    uplink_queue: QueueName | None = None
    downlink_queue: QueueName | None = None
    antenna_queue: QueueName | None = None
    ecn: bool = False
    codel_target_ms: Milliseconds = 5
    codel_interval_ms: Milliseconds = 100
    fq_quantum_bytes: Quantum | None = None
    fq_flows: FlowCount = 1024
    red_min_packets: Packets | None = None
    red_max_packets: Packets | None = None
    red_probability: Share = 0.1
    red_weight: Share = 0.002

    @model_validator(mode="after")
    def _check_queue(self) -> Self:
        _check_thresholds(self.red_min_packets, self.red_max_packets)
        return self


class OwnQueue(Table):
    """One link's own discipline. A parameter that is None has the value from `[links]`."""

    queue: QueueName | None = None
    ecn: bool | None = None
    codel_target_ms: Milliseconds | None = None
    codel_interval_ms: Milliseconds | None = None
    fq_quantum_bytes: Quantum | None = None
    fq_flows: FlowCount | None = None
    red_min_packets: Packets | None = None
    red_max_packets: Packets | None = None
    red_probability: Share | None = None
    red_weight: Share | None = None

    @model_validator(mode="after")
    def _check_queue(self) -> Self:
        for key, names in USED_BY.items():
            if getattr(self, key) is not None and self.queue not in names:
                wanted = " or ".join(f'"{name}"' for name in names)
                raise Conflict((key,), f"needs queue = {wanted} beside it")
        _check_thresholds(self.red_min_packets, self.red_max_packets)
        return self


def _check_thresholds(min_packets: float | None, max_packets: float | None) -> None:
    if min_packets and max_packets and min_packets >= max_packets:
        raise Conflict(("red_min_packets",), "must be below red_max_packets")
