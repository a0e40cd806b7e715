"""The errors and the warning that miniorbit raises: bad input differs from a failed run.

This module is at the top of the package because several layers share it.
"""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    """The request cannot be carried out as given, and nothing was started. Exit status 2."""


class RunError(Exception):
    """A run started and then failed. Exit status 1."""


class InputWarning(UserWarning):
    """The request can be carried out, but may not be what was meant."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a hint for a message about an unknown word: its nearest match, or the choices."""
    choices = sorted(known)
    if nearest := difflib.get_close_matches(word.lower(), choices, n=1):
        return f"did you mean '{nearest[0]}'?"
    return "choose from " + ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
