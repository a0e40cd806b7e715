"""Reads the shaper's C headers, so that each shared structure is declared only there."""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from cffi import FFI

from miniorbit.ipc.messages import TrailerLayout

_declarations = FFI()
for _header in ("clock_page.h", "tables.h", "trailer.h", "vhost.h"):
    _source = Path(__file__).with_name(_header).read_text()
    _declarations.cdef(re.sub(r"#(pragma|include).*", "", _source))
_constants: Any = _declarations.dlopen(None)


def constant(name: str) -> int:
    """The value of one of the headers' enumerators or macros."""
    return int(getattr(_constants, name))


def record_type(struct: str) -> np.dtype[np.void]:
    """The numpy type of a struct in tables.h, whose fields are all 64-bit numbers or arrays."""
    fields = _declarations.typeof(f"struct {struct}").fields
    shapes = [(field.type.length,) if field.type.kind == "array" else () for _, field in fields]
    kinds = [np.float64 if field.type.cname == "double" else np.int64 for _, field in fields]
    return np.dtype(
        {
            "names": [name for name, _ in fields],
            "formats": list(zip(kinds, shapes, strict=True)),
            "offsets": [field.offset for _, field in fields],
            "itemsize": _declarations.sizeof(f"struct {struct}"),
        }
    )


_trailer_fields = dict(_declarations.typeof("struct trailer").fields)
TRAILER_BYTES: int = _declarations.sizeof("struct trailer")
TRAILER_MAGIC = constant("TRAILER_MAGIC").to_bytes(8, sys.byteorder)
# The control proxy changes two fields of a trailer. Their offsets count back from the frame's end.
STAMP_OFFSET: int = TRAILER_BYTES - _trailer_fields["due_ns"].offset
FLAGS_OFFSET: int = TRAILER_BYTES - _trailer_fields["counted"].offset
COUNTED, DETOURED, LOCAL = (
    1 << _trailer_fields[flag].bitshift for flag in ("counted", "detoured", "is_local")
)
_ANNOUNCEMENT: int = 1 << _trailer_fields["is_announcement"].bitshift
TRAILER = TrailerLayout(TRAILER_MAGIC, STAMP_OFFSET, FLAGS_OFFSET, COUNTED, DETOURED, LOCAL)

RING_BYTES: int = _declarations.sizeof("struct ring")
RING_OFFSETS: tuple[int, ...] = tuple(
    _declarations.offsetof("struct ring", part)
    for part in ("descriptors", "used_flags", "available_flags")
)
"""Where a ring's three parts begin, in the order in which vhost-user names them."""


def _announcement_trailer(sent_ns: int) -> bytes:
    """The trailer that the shaper gives a host's announcement: see announcements.c."""
    fields = {"born_ns": sent_ns, "due_ns": sent_ns, "is_announcement": 1}
    fields |= {"burst": constant("NOBODY"), "magic": constant("TRAILER_MAGIC")}
    return bytes(_declarations.buffer(_declarations.new("struct trailer *", fields)))
