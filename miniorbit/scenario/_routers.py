"""The keys of `--app ospf` and `--app isis`. docs/routers.md explains them."""

from typing import Literal, Self

from pydantic import Field, model_validator

from miniorbit.scenario.tables import Conflict, FileName, Table


class Routers(Table):
    """The `[routers]` table: the routing daemons, their timers, areas and metric."""

    ospf_daemon: Literal["bird", "frr"] = "bird"
    hello_s: int = Field(default=1, ge=1, le=600)
    dead_s: int = Field(default=4, ge=2, le=3600)
    metric: Literal["hops", "delay"] = "hops"
    metric_tolerance: float = Field(default=0.1, ge=0, le=10)
    backbone_planes: int | None = Field(default=None, ge=1)
    ospf_template: FileName | None = None
    isis_template: FileName | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 2 * self.hello_s <= self.dead_s <= 100 * self.hello_s:
            key = "dead_s" if "dead_s" in self.model_fields_set else "hello_s"
            cause = f"dead_s ({self.dead_s}) must be 2 to 100 times hello_s ({self.hello_s})"
            raise Conflict((key,), cause)
        return self
