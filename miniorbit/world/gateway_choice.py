"""The choice of gateway: the one place that decides where traffic goes down and comes up again."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from miniorbit.arrays import Bools, Floats, Ints


class PossibleLinks(NamedTuple):
    """Every one-way link that traffic could take at one instant, as parallel arrays."""

    time_s: float
    kind: NDArray[np.str_]
    """One of "isl", "up", "down" and "fibre"."""
    near: Ints
    far: Ints
    """The sender and the receiver: a satellite's number, or on the ground a terminal's."""
    delay_ms: Floats
    at_gateway: Bools
    """Whether one end is a gateway."""
    rate_share: Floats
    """The share of its usual rate that the weather leaves the link."""


class GatewayChoice:
    """Gives each link a cost. Traffic passes the gateways that lie on its cheapest path.

    To choose differently, subclass this, and set your policy's `gateway_choice` to the subclass.
    The policy still finds the way across a shell. Unlike a policy, this class sees every link, and
    learns of failures at once.
    """

    def costs(self, links: PossibleLinks) -> Floats:
        """The cost of each link: at least 0, and infinite to avoid it.

        The default is the link's delay, raised in the measure that the weather lowers its rate.
        """
        return links.delay_ms / links.rate_share
