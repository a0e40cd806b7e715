"""The flows that cross a cluster, and the load that they put on its links."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from miniorbit.routing.building_blocks.status import BUSY
from miniorbit.routing.graphs.paths import Path
from miniorbit.routing.interface.actions import Match
from miniorbit.routing.reactive.last_hop import Heading

# The load that `central` assumes for new flows until it has measured one, as a share of link rate.
FIRST_GUESS = 0.1
SMALLEST_TYPICAL = 0.001  # of a link's rate; pings and acknowledgements stay below it


@dataclass(slots=True)
class Segment:
    """One flow's way through the cluster, from where it enters."""

    entry: Match
    load: float
    """The flow's rate, as a share of a link's rate."""
    measured: bool = False
    heading: Heading | None = None
    path: Path = ()
    """Ends at the serving satellite or at an interface node."""
    links: list[int] = field(default_factory=list)


class Segments:
    """A cluster's segments, and the load that they put on each link.

    A link's load is the sum of its flows' counters. Unlike a port's counter, that sum is right
    again the moment a flow is moved.
    """

    def __init__(self, first_guess: float = FIRST_GUESS) -> None:
        self.by_entry: dict[Match, Segment] = {}
        self.link_load: defaultdict[int, float] = defaultdict(float)
        self._by_flow: dict[tuple[int, int], list[Segment]] = {}
        self._typical_load = first_guess
        self._smallest_typical = max(first_guess / 2, SMALLEST_TYPICAL)

    def __iter__(self) -> Iterator[Segment]:
        return iter(list(self.by_entry.values()))

    def of_flow(self, entry: Match) -> list[Segment]:
        """All segments of the entry's flow, which are called siblings.

        Usually there is one. There are more around a handover, or if the flow leaves the cluster
        and comes back.
        """
        return self._by_flow.get((entry.source, entry.destination), [])

    def open(self, entry: Match, load: float | None = None) -> Segment:
        """The segment for this entry, which is created if it is new.

        Without `load`, a new segment gets its siblings' highest load, or else the typical load.
        """
        if entry not in self.by_entry:
            siblings = self._by_flow.setdefault((entry.source, entry.destination), [])
            if load is None:
                load = max((sibling.load for sibling in siblings), default=self._typical_load)
            self.by_entry[entry] = Segment(entry, load)
            siblings.append(self.by_entry[entry])
        return self.by_entry[entry]

    def close(self, entry: Match) -> None:
        """Forgets the entry's segment, and takes its load off the links."""
        if segment := self.by_entry.pop(entry, None):
            self.book(segment, -1)
            siblings = self.of_flow(entry)
            siblings.remove(segment)
            if not siblings:
                del self._by_flow[entry.source, entry.destination]

    def book(self, segment: Segment, sign: int) -> None:
        """Adds the segment's load to its links, or with a sign of -1 takes the load off."""
        load, link_load = sign * segment.load, self.link_load
        for link in segment.links:
            link_load[link] += load

    def busy_links(self) -> dict[int, float]:
        """The loads above BUSY, by link id."""
        return {link: load for link, load in self.link_load.items() if load > BUSY}

    def measure(self, entry: Match, load: float) -> None:
        """Updates a segment's load from its counter. A change of up to 3% is ignored."""
        segment = self.by_entry.get(entry)
        if segment is None:
            return
        if not segment.measured:
            if not load:
                return  # prepared for a handover and not in use yet: keep the estimate
            segment.measured = True
            if load > self._smallest_typical:
                self._typical_load = ((self._typical_load or load) + load) / 2
        elif load:
            load = (segment.load + load) / 2  # counters are read at uneven moments
        if abs(load - segment.load) > 0.03 * segment.load:
            self.book(segment, -1)
            segment.load = load
            self.book(segment, +1)
