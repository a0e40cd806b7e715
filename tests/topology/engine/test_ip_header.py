"""A managed queue finds a frame's flow and ECN field behind whatever the switches have added."""

import struct
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sanitized import program

WRAPPINGS = {
    "plain": "0800",
    "a VLAN tag": "8100 0005 0800",
    "two tags": "88a8 0001 8100 0005 0800",
    "two MPLS labels": "8847 00010040 00020140",
    "sspf's header": "894f" + "00" * 24,
}
"""What lies between the MAC addresses and the IP header."""


@pytest.fixture(scope="module")
def mark():
    """A function from a frame to its flow's hash, whether it was marked, and the frame after."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([program("ip_header", "ip_header")], **pipes) as driver:

        def call(frame):
            driver.stdin.write(struct.pack("=i", len(frame)) + frame)
            driver.stdin.flush()
            flow, is_marked, after = driver.stdout.readline().decode().split()
            return int(flow), is_marked == "1", bytes.fromhex(after)

        yield call
    assert driver.returncode == 0


def segment(wrapping, tos, number=0, port=5201):
    """A TCP segment, whose IP checksum is worked out afresh as in RFC 1071."""
    header = struct.pack("!BBHHHBBHII", 0x45, tos, 40, number, 0, 64, 6, 0, 0xA000001, 0xA000002)
    checksum = (-int.from_bytes(header) % 0xFFFF).to_bytes(2)
    packet = header[:10] + checksum + header[12:] + struct.pack("!HH16x", port, 80)
    return bytes(12) + bytes.fromhex(WRAPPINGS[wrapping]) + packet


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.sampled_from(list(WRAPPINGS)), st.integers(0, 255), st.integers(0, 0xFFFF))
def test_a_mark_changes_only_the_ecn_field_and_the_checksum(mark, wrapping, tos, number):
    flow, is_marked, after = mark(segment(wrapping, tos, number))
    assert is_marked == bool(tos & 3)
    assert after == segment(wrapping, tos | 3 * is_marked, number)
    assert flow == mark(segment("plain", 0))[0] != mark(segment(wrapping, tos, port=5202))[0]


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_a_frame_without_a_whole_ipv4_header_is_left_alone(mark, wrapping):
    whole = segment(wrapping, 2)
    arp = whole[:12] + b"\x08\x06" + whole[14:]
    for frame in [arp, *(whole[:length] for length in range(14, len(whole) - 20))]:
        assert mark(frame)[1:] == (False, frame)
