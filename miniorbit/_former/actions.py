"""A function that only the report of an earlier release used."""

from miniorbit.results._timeline import outages
from miniorbit.results.actions import _read_actions
from miniorbit.results.reading import Run
from miniorbit.world.failures import Outage


def outages_by_hand(run: Run) -> list[Outage]:
    """Return the time that each link was cut, and each satellite failed, by hand."""
    return outages([], _read_actions(run), run.summary["engine"])
