"""Reads the QoS class of a packet that has come to a controller."""

from collections.abc import Sequence

from miniorbit.routing.interface.table_rules import TCP
from miniorbit.scenario.model import QOS_CLASSES

from . import pipeline

CLASS_OF_DSCP = {46: 1, 18: 2}  # EF and AF21
FIRST_IPERF_PORT = 5201


def qos_class_of(frame: bytes, flow_classes: Sequence[int]) -> int:
    """The class that a frame's DSCP stands for.

    iperf3 opens each of the scenario's flows with a connection that it does not mark. Those
    packets are known by their port, and get the class that `flow_classes` has for their flow.
    """
    is_labelled = pipeline.ethertype(frame) == pipeline.VLAN
    packet = frame[pipeline.ETHERNET_BYTES + pipeline.LABEL_BYTES * is_labelled :]
    if marked := CLASS_OF_DSCP.get(int.from_bytes(packet[1:2]) >> 2):
        return marked
    if int.from_bytes(packet[9:10]) == TCP:
        ports = packet[4 * (packet[0] & 0xF) :]
        for port in (int.from_bytes(ports[2:4]), int.from_bytes(ports[:2])):
            if 0 <= port - FIRST_IPERF_PORT < len(flow_classes):
                return flow_classes[port - FIRST_IPERF_PORT]
    return QOS_CLASSES
