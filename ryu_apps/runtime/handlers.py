"""Ryu's decorator for event handlers, with the type that Ryu does not declare."""

from collections.abc import Callable
from typing import Any, TypeVar

from os_ken.controller import handler

Handler = TypeVar("Handler")


def set_ev_cls(event: Any, dispatchers: Any = None) -> Callable[[Handler], Handler]:
    """Marks a method as the handler of an event class, as Ryu's `set_ev_cls` does."""
    decorator: Callable[[Handler], Handler] = handler.set_ev_cls(event, dispatchers)
    return decorator
