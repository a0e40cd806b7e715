"""What `--follow-hosts` changes in Ryu's topology service, for apps that expect no host to move."""

from typing import Any

from os_ken.base import app_manager
from os_ken.topology import event

from miniorbit.ground.addresses import area_of, is_address, terminal_of
from miniorbit.ground.areas import AREAS

from . import context


def add_moved_hosts_again() -> None:
    """Sends `EventHostAdd` for a host that has moved to each app that ignores `EventHostMove`.

    The service also forgets a host's earlier MAC addresses when the host gets a new one.
    """
    service = app_manager.lookup_service_brick("switches")
    send, terminals = service.send_event_to_observers, len(context.current().directory)

    def forget_earlier_addresses(new: int) -> None:
        for mac in list(service.hosts):
            old = _number(mac)
            is_ours = is_address(old & ~(0xFFFF << 24), terminals)
            if is_ours and terminal_of(old) == terminal_of(new) and old < new:
                del service.hosts[mac]

    def send_more(happening: Any, state: Any = None) -> None:
        if isinstance(happening, event.EventHostAdd):
            if area_of(address := _number(happening.host.mac)) >= AREAS:
                forget_earlier_addresses(address)
        elif isinstance(happening, event.EventHostMove):
            again, told = event.EventHostAdd(happening.dst), service.get_observers(happening, None)
            for name in service.get_observers(again, None):
                if name not in told:
                    service.send_event(name, again)
        send(happening, state)

    service.send_event_to_observers = send_more


def _number(mac: str) -> int:
    return int(mac.replace(":", ""), 16)
