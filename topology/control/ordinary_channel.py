"""A switch's OpenFlow connection to an ordinary app, which knows the network only by OpenFlow.

A policy learns of links from notices. For any other app the control proxy also corrects the ports'
descriptions and counters, scales meters, hides the local port, looks after the hosts'
announcements, and disconnects a satellite that has failed.
"""

import time

from miniorbit.ipc import messages
from miniorbit.ipc.openflow import RawMessage

from . import local_port
from .channel import PACKET_IN, PACKET_OUT, ChannelState, SwitchEnd
from .ports import PORT_STATUS, PortReporter


class OrdinarySwitchEnd(SwitchEnd):
    """The side that faces the switch, on a connection to an ordinary app."""

    def __init__(self, relay: ChannelState, satellite: int) -> None:
        super().__init__(relay, satellite)
        self._ports = PortReporter(satellite, relay.ports[satellite], relay.disabled[satellite])
        self._agreed_version = 0  # known from the first message after the two hellos
        self._held = bytearray()

    def report_port(self, port: int, up: bool) -> None:
        if self.other and self._agreed_version:
            status = self._ports.status(self._agreed_version, port)
            self.other.line.put(self._arrival(time.monotonic(), PORT_STATUS, len(status)), status)

    def update_local_rule(self) -> None:
        """Adds or removes the local port's rule, as the satellite's hosts require."""
        self.write(self._local_rule())

    def links_ready(self) -> None:
        """Passes on the messages that were held until the links could carry frames."""
        held, self._held = bytes(self._held), bytearray()
        self.line.put(time.monotonic() + self.delay_s, held)

    def to_controller(self, message: RawMessage) -> bytes | bytearray:
        if message.kind and not self._agreed_version:
            self._agreed_version = message.version
            if self.satellite in self.relay.shared:
                self.update_local_rule()
        if message.kind == PACKET_IN:
            local_port.hide_in_packet_in(message)
            is_new = self.relay._announcements.admit(self.satellite, message, self.delay_s)
            return message.data if is_new else b""
        if self.relay._counters:
            self.relay._counters.correct(self.satellite, message)
        self.relay._meters.restore(self.satellite, message)
        return self._ports.correct(message)

    def to_switch(self, message: RawMessage) -> bytes | bytearray:
        if message.kind == PACKET_OUT:
            local_port.restore_in_packet_out(message, self.relay.settings.trailer)
        elif change := self._ports.take_port_mod(message):
            self.relay.report(messages.PortEnabled(self.satellite, *change))
            self.report_port(*change)
        else:
            self.relay._meters.scale(self.satellite, message)
            if rules := self.relay._announcements.rules:
                rules.note(self.satellite, message)
        data = message.data
        if self.satellite in self.relay.shared and local_port.may_delete_the_rule(message):
            data = data + self._local_rule()
        # An app may probe its links as soon as a switch connects, and perhaps only once.
        if self._held or (message.kind == PACKET_OUT and not self.relay.links_ready):
            self._held += data
            return b""
        return data

    def _local_rule(self) -> bytes:
        return local_port.rule(self._agreed_version, wanted=self.satellite in self.relay.shared)
