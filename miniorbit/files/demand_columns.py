"""Finds the columns of a traffic table, and the units in their headings."""

import re
from pathlib import Path
from typing import NamedTuple

from miniorbit.errors import InputError
from miniorbit.files.selection import Selection
from miniorbit.files.table import Row
from miniorbit.files.text import fold
from miniorbit.files.units import BYTES_OR_BITS, MBPS, SECONDS

END = "(?:name|id|node|site|city|station|gs|host)?"
TIME_UNIT = f"(?:in)?({'|'.join(SECONDS)})"
COLUMNS = {
    "source": f"(?:source|src|from|sender|origin){END}",
    "destination": f"(?:destination|dest|dst|to|target|receiver|sink){END}",
    "start": f"(?:start|starttime|tstart|time|begin|t){TIME_UNIT}",
    "duration": f"(?:duration|length|dur){TIME_UNIT}",
    "rate": "(?:rate|bitrate|datarate|bandwidth|bw|demand|throughput|load|traffic|(?=.*[bp]))"
    f"(?:in)?({'|'.join(MBPS)})",
}
"""The pattern of each column's heading. A table without a header has these five, in this order."""
FURTHER_COLUMNS = {
    "end": f"(?:end|endtime|tend|stop|stoptime|finish){TIME_UNIT}",
    "unit": "(?:rate)?units?",
    "protocol": "protocol|proto|transport|l4",
    "class": "(?:qos|traffic|service)?class|qos|dscp",
}


class DemandColumns(NamedTuple):
    """Where a table has each of the COLUMNS and FURTHER_COLUMNS."""

    index: dict[str, int]  # type: ignore[assignment]
    factors: dict[str, float]
    """What the unit in each column's heading is, in seconds or Mbit/s."""
    headings: list[str]
    width: int


def are_headings(cells: list[str]) -> bool:
    """Whether these are the headings of a traffic table."""
    folded = list(map(fold, cells))
    return sum(any(re.fullmatch(p, cell) for cell in folded) for p in COLUMNS.values()) >= 2


def find_columns(path: Path, header: Row | None, selection: Selection, unit: str) -> DemandColumns:
    """Find the columns by the scenario's word or by their headings, or raise an InputError."""
    if header is None:
        width = max([len(COLUMNS), *(n for _, n in selection.columns if isinstance(n, int))])
        index = selection.named(path, [], width) or {what: n for n, what in enumerate(COLUMNS)}
        columns = DemandColumns(index, dict.fromkeys(index, 1.0), [], width)
    else:
        columns = _by_headings(path, header, selection, f"{path}, {unit} {header.line}")
    for what in ("source", "destination", "rate"):
        if what not in columns.index:
            where = f", {unit} {header.line}" if header else ""
            raise InputError(
                f"{path}{where}: has no column '{what}'; name it in traffic.sessions_columns"
            )
    return columns


def _by_headings(path: Path, header: Row, selection: Selection, where: str) -> DemandColumns:
    index, factors = selection.named(path, header.cells, len(header.cells)), {}
    for what, pattern in (COLUMNS | FURTHER_COLUMNS).items():
        found = [n for n, cell in enumerate(header.cells) if re.fullmatch(pattern, fold(cell))]
        found = [index[what]] if what in index else [n for n in found if n not in index.values()]
        found = [n for n in found if fold(header.cells[n]).startswith(what)] or found
        if len(found) > 1:
            raise InputError(
                f"{where}: two columns give the {what}; name one in traffic.sessions_columns"
            )
        if not found or (what == "end" and "duration" in index):
            continue
        heading, index[what] = header.cells[found[0]], found[0]
        # In a heading that the scenario has named, the unit is the last word.
        known = re.fullmatch(pattern, fold(heading))
        written = "".join(known.groups()) if known else fold(re.split(r"[ _(\[]", heading)[-1])
        if what == "rate" and re.search(BYTES_OR_BITS.pattern + "(ps|PS|/s)", heading):
            raise InputError(f"{where}: give '{heading}' in bits, not bytes, or write Mbyte/s")
        factors[what] = (MBPS if what == "rate" else SECONDS).get(written, 1.0)
    return DemandColumns(index, factors, header.cells, len(header.cells))
