"""The `[constellation]` table of a scenario, and its shells."""

from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from miniorbit.scenario._plugin_files import PluginFile, is_plugin
from miniorbit.scenario.tables import Conflict, FileName, Table

MAX_SATELLITES = 16_000
MAX_SHELLS = 32
PHASINGS = ("phase_offset_deg", "phasing_factor", "half_slot_shift")
SPACINGS = ("plane_spacing_deg", "seam_spacing_deg")
Count = Annotated[int, Field(ge=1, le=500)]
Altitude = Annotated[float, Field(ge=160, le=40_000)]
Inclination = Annotated[float, Field(gt=0, lt=180)]
Angle = Annotated[float, Field(ge=-360, le=360)]
Isls = Literal["grid", "none"] | list[list[int]] | PluginFile


class Shell(Table):
    """An item of `constellation.shells`. A key that is left out is taken from `[constellation]`."""

    pattern: Literal["star", "delta"] | None = None
    planes: Count | None = None
    satellites_per_plane: Count | None = None
    altitude_km: Altitude | None = None
    inclination_deg: Inclination | None = None
    first_node_deg: Angle | None = None
    plane_spacing_deg: float | None = Field(default=None, gt=0, le=180)
    seam_spacing_deg: float | None = Field(default=None, gt=0, lt=180)
    phase_offset_deg: Angle | None = None
    phasing_factor: int | None = Field(default=None, ge=0, le=MAX_SATELLITES)
    half_slot_shift: bool | None = None
    isls: Isls | None = None

    @field_validator("isls", mode="before")
    @classmethod
    def _known_pattern(cls, isls: object) -> object:
        def is_offset(pair: object) -> bool:
            whole = isinstance(pair, list) and [type(n) for n in pair] == [int, int]
            return whole and isinstance(pair, list) and 0 < max(map(abs, pair)) <= 500

        are_offsets = isinstance(isls, list) and len(isls) in (1, 2) and all(map(is_offset, isls))
        if not are_offsets and not is_plugin(isls) and isls not in ("grid", "none", None):
            raise ValueError(
                'must be "grid", "none", one or two offsets [planes, slots], as in '
                '[[0, 1], [1, -1]], or a file such as "my_rule.py"'
            )
        return isls


class Constellation(Shell):
    """The `[constellation]` table: Walker stars or deltas, or real orbits from a file."""

    orbits_file: FileName | None = None
    shell: int | list[int] | Literal["all"] | None = None
    sorting: Literal["by_data", "fixed_gaps"] = "by_data"
    shells: list[Shell] = Field(default=[], max_length=MAX_SHELLS)
    pattern: Literal["star", "delta"] = "star"
    planes: Count = 6
    satellites_per_plane: Count = 12
    altitude_km: Altitude = 1400
    inclination_deg: Inclination = 86.4
    half_slot_shift: bool = False
    isls: Isls = "grid"
    isls_file: FileName | None = None
    shutdown_latitude_deg: float = Field(default=80, gt=0, le=90)
    shutdown_warning_s: float = Field(default=3, gt=0, le=600)
    onboard_hosts: list[int] | Literal["all"] | None = None
    onboard_cpu_share: float | None = Field(default=None, ge=0.01, le=1)

    @property
    def spacing_deg(self) -> float:
        """The angle between the ascending nodes of neighbouring planes.

        In a star, the rest of 180° is the seam, the gap between the last plane and the first.
        """
        if self.pattern == "delta":
            return 360 / self.planes
        if self.plane_spacing_deg is not None:
            return self.plane_spacing_deg
        if self.seam_spacing_deg is not None and self.planes > 1:
            return (180 - self.seam_spacing_deg) / (self.planes - 1)
        return 180 / self.planes

    @property
    def needs_gateways(self) -> bool:
        """Whether there are several shells, or satellites with no links between them."""
        if self.orbits_file is None:
            shells = self.walker_shells()
            return len(shells) > 1 or shells[0].isls == "none"
        several = self.shell == "all" or (isinstance(self.shell, list) and len(self.shell) > 1)
        return several or self.isls == "none"

    def walker_shells(self) -> list["Constellation"]:
        """Return each Walker shell's settings, as a constellation of one shell."""
        return [self._with(shell) for shell in self.shells] or [self]

    def _with(self, shell: Shell) -> "Constellation":
        own, shared = shell.model_dump(exclude_none=True), self.model_dump(exclude={"shells"})
        replaced = [*PHASINGS * bool(own.keys() & PHASINGS)]
        replaced += SPACINGS * bool(own.keys() & {*SPACINGS, "pattern", "planes"})
        return Constellation(**{k: v for k, v in shared.items() if k not in replaced} | own)

    @field_validator("shell", mode="before")
    @classmethod
    def _shell_numbers(cls, shell: Any) -> object:
        numbers = shell if isinstance(shell, list) else [shell]
        are_numbers = all(type(number) is int and number >= 0 for number in numbers)
        if shell not in ("all", None) and not (are_numbers and 0 < len({*numbers}) == len(numbers)):
            raise ValueError('must be a number from 0, a list of different numbers, or "all"')
        return shell

    @field_validator("onboard_hosts", mode="before")
    @classmethod
    def _satellite_numbers(cls, hosts: Any) -> object:
        if hosts in ("all", None):
            return hosts
        if not isinstance(hosts, list) or any(type(n) is not int or n < 0 for n in hosts):
            raise ValueError('must be a list of satellites\' numbers, such as [7, 19], or "all"')
        if twice := [number for number, count in Counter(hosts).items() if count > 1]:
            raise ValueError(f"lists satellite {twice[0]} twice")
        return hosts

    @model_validator(mode="after")
    def _check_shells(self) -> Self:
        satellites = 0
        for index, shell in enumerate(self.shells):
            try:
                settings = self._with(shell)
            except ValidationError as error:
                conflict = error.errors()[0]["ctx"]["error"]
                raise Conflict(("shells", index, *conflict.key), str(conflict)) from None
            satellites += settings.planes * settings.satellites_per_plane
        if satellites > MAX_SATELLITES:
            raise Conflict(("shells",), f"have more than {MAX_SATELLITES:,} satellites")
        patterns = [self.isls, *(shell.isls for shell in self.shells)]
        if self.isls_file and any(isls not in ("grid", None) for isls in patterns):
            raise Conflict(("isls_file",), "and isls both set the links; keep one")
        return self

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.planes * self.satellites_per_plane > MAX_SATELLITES:
            raise Conflict(("planes",), f"makes more than {MAX_SATELLITES:,} satellites")
        if self.shell is not None and self.orbits_file is None:
            raise Conflict(("shell",), "needs an orbits_file")
        given = [
            key
            for key in PHASINGS
            if (value := getattr(self, key)) is not None and value is not False
        ]
        if len(given) > 1:
            raise Conflict((given[1],), f"and {given[0]} both set the phasing; keep one")
        if self.pattern == "delta":
            for key in SPACINGS:
                if getattr(self, key) is not None:
                    raise Conflict((key,), "is for a star; a delta's planes are evenly spaced")
            return self
        seam = 180 - self.spacing_deg * (self.planes - 1)
        if seam <= 0:
            raise Conflict(
                ("plane_spacing_deg",),
                f"{self.planes} planes this far apart do not fit into a star's 180°",
            )
        if self.seam_spacing_deg is not None and abs(seam - self.seam_spacing_deg) > 1e-6:
            raise Conflict(
                ("seam_spacing_deg",),
                f"the planes leave {seam:g}° for the seam; set only one of the two spacings",
            )
        return self
