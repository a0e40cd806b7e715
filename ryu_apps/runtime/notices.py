"""Keeps what the satellites have told this controller, for `constellation` to offer to apps."""

from collections.abc import Callable

from miniorbit.ground.addresses import mac
from miniorbit.routing import CapacityChange, Event, Handover, LinkChange, ShutdownWarning, Tick
from miniorbit.routing.control.notices import Briefing

from . import context

attached: dict[str, int] = {}
"""The MAC address of each terminal that this cluster serves, with its satellite."""
subscribers: list[Callable[[Event], None]] = []


def note(content: object) -> None:
    """Records the handovers in an event from the control proxy, and tells the subscribers."""
    for event in content.events if isinstance(content, Briefing) else [content]:
        if isinstance(event, Handover):
            here = context.current()
            attached.pop(mac(event.terminal), None)
            if event.new is not None and here.knowledge.cluster_of[event.new] == here.cluster:
                attached[mac(event.terminal)] = event.new
        if isinstance(event, Tick | Handover | LinkChange | CapacityChange | ShutdownWarning):
            for callback in subscribers:
                callback(event)
