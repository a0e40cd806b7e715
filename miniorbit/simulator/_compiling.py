"""Compiles the functions of the loop with numba, each only once.

Left to itself, numba compiles a function and all that it calls again for every constant and every
width of integer among its arguments. It also gives each copy an entry point for Python, which
unpacks the whole `State`. Together, those would take most of the time of the first simulation.
"""

from collections.abc import Callable
from functools import update_wrapper
from typing import Any

import numba
from numba import types

_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def _widened(kind: Any) -> Any:
    kind = types.unliteral(kind)
    return types.int64 if isinstance(kind, types.Integer) and kind.signed else kind


class LoopFunction:
    """A compiled function. Python can call it too, and then gets a copy of its own."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._for_python = numba.njit(**_OPTIONS, **options)(function)
        for_loop = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
        compile_for = for_loop.get_call_template
        for_loop.get_call_template = lambda kinds, named: compile_for(
            [*map(_widened, kinds)], named
        )
        self._for_loop = for_loop  # numba's type keeps only a weak reference
        self._numba_type_ = numba.typeof(for_loop)
        update_wrapper(self, function)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._for_python(*arguments, **named)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._for_python, name)
