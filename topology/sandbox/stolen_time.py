"""How much of a virtual machine's processor time its host gave to others."""

from pathlib import Path

STEAL_COLUMN = 8  # of /proc/stat; the columns after it repeat earlier ones


class StealMeter:
    """Measures steal time: the CPU time that the hypervisor withheld from this virtual machine."""

    def __init__(self, file: Path = Path("/proc/stat")) -> None:
        self._file = file
        self._stolen, self._all = self._ticks()

    def share(self) -> float:
        """The stolen share of all processors' time since the meter was made."""
        stolen, everything = self._ticks()
        return round((stolen - self._stolen) / max(everything - self._all, 1), 4)

    def _ticks(self) -> tuple[int, int]:
        ticks = list(map(int, self._file.read_text().split()[1 : STEAL_COLUMN + 1]))
        return ticks[-1], sum(ticks)
