"""A property of a base class whose name a subclass may still use for an attribute of its own."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

Value = TypeVar("Value")


class offered(Generic[Value]):
    """Like `property`, but an assignment hides it, and does not raise an error.

    Policies that were written before the property existed may keep their own `self.flow`.
    """

    def __init__(self, getter: Callable[[Any], Value]) -> None:
        self._getter, self.__doc__ = getter, getter.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        return cast(Value, self) if instance is None else self._getter(instance)
