"""Fades: spells of bad weather that slow down or close the beams of the terminals under them."""

import math
from collections.abc import Iterator

import numpy as np

from miniorbit.arrays import Floats
from miniorbit.errors import caution
from miniorbit.ground.areas import unit_vectors
from miniorbit.ground.terminals import MEAN_RADIUS_KM, Terminals
from miniorbit.scenario import Scenario
from miniorbit.scenario.rates import Rates
from miniorbit.world.shaping import Shape, TimedShape, _Fading, own_links


class Weather:
    """Knows which terminals each fade covers, by where they are at time 0."""

    def __init__(self, scenario: Scenario, terminals: Terminals) -> None:
        self._scenario, self._terminals, self._fades = scenario, terminals, []
        zenith = unit_vectors(terminals.latitude_deg, terminals.longitude_deg)
        for index, fade in enumerate(scenario.fades):
            (centre,) = unit_vectors(np.array([fade.latitude_deg]), np.array([fade.longitude_deg]))
            under = MEAN_RADIUS_KM * np.arccos(np.clip(zenith @ centre, -1, 1)) <= fade.radius_km
            under[terminals.pops] = under[terminals._computers] = False
            if not under.any():
                caution(f"fades.{index}: has no effect, because it covers no terminal or gateway")
            until_s = fade.at_s + (fade.duration_s or math.inf)
            if fade.rate_share < 1:
                self._fades.append((fade.at_s, until_s, fade.rate_share, np.flatnonzero(under)))
        self.changes_s = sorted({at_s for fade in self._fades for at_s in fade[:2]})
        """When fades begin and end."""

    def rate_shares(self, time_s: float) -> Floats:
        """The share of its rate that each terminal has now. The worst fade counts."""
        shares = np.ones(self._terminals.size)
        for from_s, until_s, share, under in self._fades:
            if from_s <= time_s + 1e-9 < until_s:
                shares[under] = np.minimum(shares[under], share)
        return shares

    def lowering(self, terminal: int) -> list[tuple[float, float, float]]:
        """The start, the end and the share of each fade that lowers this terminal's rates."""
        return [fade[:3] for fade in self._fades if fade[2] and terminal in fade[3]]

    def timed_shapes(self, rates: Rates) -> Iterator[TimedShape]:
        """The fades that lower rates, as changes to the terminals' own links."""
        links, terminals = self._scenario.links, self._terminals
        for from_s, until_s, share, under in self._fades:
            for number in under.tolist() if share else ():
                is_antenna = bool(terminals.is_antenna[number])
                own = links.antenna_mbps if is_antenna else None
                for link in own_links(number):
                    mbps = own or getattr(links, f"{link.kind}link_mbps")
                    fading = _Fading(from_s, until_s, link, Shape(rates.bps(share * mbps)))
                    fading.share, fading.is_antenna = share, is_antenna
                    yield fading
