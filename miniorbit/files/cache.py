"""Reads a file once, however many parts of a scenario ask for it."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar, cast

Content = TypeVar("Content")


def read_once(reader: Callable[..., Content], file: str, *options: object) -> Content:
    """Return `reader(path, *options)`, from a cache unless the file has changed.

    Callers share the result, so they must not modify it.
    """
    path = Path(file)
    try:
        status = path.stat()
    except OSError:
        return reader(path, *options)  # the reader's error says what is wrong with the file
    return cast(Content, _read(reader, path, options, (status.st_mtime_ns, status.st_size)))


@lru_cache(8)
def _read(reader: Callable[..., Any], path: Path, options: tuple[object, ...], _: object) -> Any:
    """Call the reader. The last argument only adds the file's time and size to the cache key."""
    return reader(path, *options)
