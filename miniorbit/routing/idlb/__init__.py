"""`idlb`, as published: load balancing inside clusters, geographic forwarding between them.

Start reading at `protocol.py`, which has the paper's Algorithm 1.
"""

from miniorbit.routing.idlb.protocol import PublishedIdlb
from miniorbit.routing.reactive import ReactiveIdlb as Idlb

# Programs written for release 0.1 know the reactive protocol as `Idlb`, and may subclass it.
__all__ = ["Idlb", "PublishedIdlb"]
