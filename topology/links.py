"""Mininet's interfaces and links. Their methods change the emulated links, or say why not."""

import contextlib
import inspect
import re
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Protocol

from mininet.link import Intf, Link, TCIntf

from miniorbit.errors import InputError
from miniorbit.world.shaping import OneWayLink

TCLINK_DEFAULTS = {"txo": True, "rxo": True, "gro": False, "speedup": 0}
TCLINK_DEFAULTS |= dict.fromkeys(["use_hfsc", "use_tbf", "enable_ecn", "enable_red"], False)
_TCINTF_ORDER = list(inspect.signature(TCIntf.config).parameters)[1:-1]


class Controls(Protocol):
    """What Mininet's objects can ask of the running emulation. by_hand.py explains each method."""

    def shape(self, links: Sequence[OneWayLink], parameters: Mapping[str, Any]) -> None: ...
    def set_up(self, link: OneWayLink, up: bool) -> None: ...
    def is_up(self, link: OneWayLink) -> bool: ...
    def serving(self, terminal: int) -> int | None: ...
    def set_working(self, satellite: int, working: bool) -> None: ...
    def is_working(self, satellite: int) -> bool: ...
    def address_changes(self, terminal: int, ip: str) -> None: ...


def unavailable(what: str, instead: str) -> NoReturn:
    """Raises the error for a call of Mininet's that a constellation cannot honour."""
    raise InputError(f"{what} is not available in a constellation; {instead}")


class ManagedIntf(Intf):  # type: ignore[misc]
    """An interface that the back end creates, and the direction of the link that leaves by it."""

    controls: Controls | None = None
    """None while the network is being built."""
    outgoing: OneWayLink

    def config(self, *args: Any, **params: Any) -> dict[str, Any]:
        """Sets `bw`, `delay`, `loss` and `max_queue_size` for what this interface sends.

        `enable_red` and `enable_ecn` give it Mininet's RED, and `queue` and `ecn` any discipline.

        As with TCIntf, each call replaces the one before. What is not given returns to the
        scenario's value, and a `delay` takes the place of the delay that the orbits give.
        """
        if self.controls:
            params = dict(**dict(zip(_TCINTF_ORDER, args, strict=False)), **params)
            up, ip = params.pop("up", None), params.pop("ip", None)
            mac, words = params.pop("mac", None), params.pop("ifconfig", None)
            if mac is not None:
                self.setMAC(mac)
            params = {k: v for k, v in params.items() if (k, v) not in TCLINK_DEFAULTS.items()}
            if params or (up is None and ip is None and words is None):
                self.controls.shape([self.outgoing], params)
            if ip is not None:
                self.setIP(ip)
            if words is not None:
                self.ifconfig(words)
            if up is not None:
                self.controls.set_up(self.outgoing, up)
        return {}

    def ifconfig(self, *args: Any) -> Any:
        words = " ".join(map(str, args)).split()
        if self.controls and words in (["up"], ["down"]):
            self.controls.set_up(self.outgoing, words == ["up"])
            return ""
        if not self._is_a_hosts:
            unavailable(
                f"ifconfig on {self.name}", "use config(), status() or the switch's dpctl()"
            )
        return super().ifconfig(*args)

    def isUp(self, setUp: bool = False) -> bool:
        if setUp:
            self.ifconfig("up")
        return bool(self.controls and self.controls.is_up(self.outgoing))

    def status(self) -> str:
        return "OK" if self.isUp() else "DOWN"

    def setIP(self, ipstr: str, prefixLen: int | None = None) -> Any:
        if self.controls and self._is_a_hosts:
            self.controls.address_changes(self.outgoing.number, ipstr.partition("/")[0])
        return super().setIP(ipstr, prefixLen)

    def updateIP(self) -> str | None:
        """Asks the host for its IP address. Unlike Mininet's method, it needs no ifconfig."""
        address: str | None = self.IP()
        if self.controls and self._is_a_hosts:
            shown = self.node.pexec(["ip", "-4", "address", "show", "dev", self.name])[0]
            address = self.ip = next(iter(re.findall(r"inet ([\d.]+)", shown)), None)
            if address:
                with contextlib.suppress(InputError):  # a policy needs no announcements
                    self.controls.address_changes(self.outgoing.number, address)
        return address

    def setMAC(self, macstr: str) -> NoReturn:
        unavailable("setMAC", "a host's MAC address names its terminal")

    def rename(self, newname: str) -> NoReturn:
        unavailable("rename", "interfaces keep their names")

    def delete(self) -> NoReturn:
        unavailable("deleting an interface", "use net.cut(), or ifconfig('down')")

    @property
    def _is_a_hosts(self) -> bool:
        return self.outgoing.kind == "up"


class ManagedLink(Link):  # type: ignore[misc]
    """A link that Mininet only records. The emulator creates the devices in bulk."""

    @classmethod
    def makeIntfPair(cls, *args: Any, **options: Any) -> None:
        """Does nothing, because the devices are created elsewhere."""

    def delete(self) -> NoReturn:
        unavailable("deleting a link", "use net.cut() and net.restore(), or configLinkStatus()")
