"""`idlb-reactive`: IDLB's clusters, but each flow is set up on demand in every one of them."""

from miniorbit.routing.reactive.policy import ReactiveIdlb

__all__ = ["ReactiveIdlb"]
