"""The errors and the warning that miniorbit raises: bad input differs from a failed run.

This module is at the top of the package because several layers share it.
"""

import difflib
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_held_back: ContextVar[list[str] | None] = ContextVar("held_back", default=None)


class InputError(Exception):
    """The request cannot be carried out as given, and nothing was started. Exit status 2."""


class RunError(Exception):
    """A run started and then failed. Exit status 1."""


class InputWarning(UserWarning):
    """The request can be carried out, but may not be what was meant."""


def caution(message: str) -> None:
    """Issue an InputWarning, which the command line prints as one line."""
    if (held := _held_back.get()) is None:
        warnings.warn(message, InputWarning, stacklevel=2)
    else:
        held.append(message)


@contextmanager
def _holding_cautions() -> Iterator[list[str]]:
    """Collect a `with` block's cautions in a list, so that the caller can keep and issue them."""
    held: list[str] = []
    token = _held_back.set(held)
    try:
        yield held
    finally:
        _held_back.reset(token)


def note(message: str) -> None:
    """Say how an input was understood. The command line prints it; Python programs can log it."""
    logging.getLogger("miniorbit").info(message)


def _counted(count: int, noun: str, plural: str = "") -> str:
    """Return such words as "1 hop" or "1,200 hops". Give a `plural` that needs more than an s."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def some_of(items: Iterable[object], most: int = 5) -> str:
    """Return the first few items for a message, and say how many more there are."""
    words = list(map(str, items))
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" * (len(words) > most))


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a hint for a message about an unknown word: its nearest match, or the choices."""
    choices = sorted(known)
    if nearest := difflib.get_close_matches(word.lower(), choices, n=1):
        return f"did you mean '{nearest[0]}'?"
    return "choose from " + ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
