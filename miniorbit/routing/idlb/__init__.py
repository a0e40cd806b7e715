"""IDLB: load balancing inside clusters, and geographic forwarding between them.

Start reading at `protocol.py`, which has the paper's Algorithm 1. The folder `_additions` holds
what `idlb` adds. Everything else is `idlb-plain`, the protocol of the paper's section IV.
"""

from miniorbit.routing.idlb._additions.policy import PublishedIdlb
from miniorbit.routing.idlb.protocol import PlainIdlb
from miniorbit.routing.reactive import ReactiveIdlb as Idlb

# Programs written for release 0.1 know the reactive protocol as `Idlb`, and may subclass it.
__all__ = ["Idlb", "PlainIdlb", "PublishedIdlb"]
