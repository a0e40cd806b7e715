"""Cutting up and joining the packets of hosts, which may hold any bytes."""

import struct
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sanitized import program

VIRTIO = struct.Struct(
    "=BBHHHH"
)  # flags, type of offload, headers, segment, checksum's two offsets
NEEDS_CHECKSUM, TCP_OVER_IPV4 = 1, 1
FIN, PUSH, ACK, CWR = 1, 8, 16, 128
IP, LONGEST_FRAME = 14, 1728 - 112  # a frame's buffer must hold the trailer too


@pytest.fixture(scope="module")
def offload():
    """A function from a virtio header and a packet to the frames, and what those join into."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([program("offload", "offload")], **pipes) as driver:

        def call(header, packet):
            driver.stdin.write(struct.pack("=i", len(packet)) + VIRTIO.pack(*header) + packet)
            driver.stdin.flush()
            frames, joined = (driver.stdout.readline().decode() for _ in range(2))
            assert joined.endswith("\n"), "a sanitizer has stopped the program"
            return list(map(bytes.fromhex, frames.split())), bytes.fromhex(joined)

        yield call
    assert driver.returncode == 0


def ones_complement_sum(data):
    """As in RFC 1071. A header or segment with a right checksum sums to 0xFFFF."""
    return int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF or 0xFFFF


def pseudo_header(frame, start):
    return frame[IP + 12 : IP + 20] + struct.pack("!HH", frame[IP + 9], len(frame) - start)


def ipv4(protocol, segment, options=b"", number=0):
    length = 20 + len(options) + len(segment)
    header = struct.pack(
        "!BBHHHBBH", 0x45 + len(options) // 4, 0, length, number, 0, 64, protocol, 0
    )
    return bytes(12) + b"\x08\x00" + header + bytes([10, 0, 0, 1, 10, 0, 0, 2]) + options + segment


def tcp(payload, flags=ACK, sequence=0, options=b""):
    words = 5 + len(options) // 4
    header = struct.pack("!HHIIBBHHH", 5201, 40_000, sequence, 7, words << 4, flags, 500, 0, 0)
    return header + options + payload


options = st.integers(0, 10).map(lambda words: b"\x01" * 4 * words)
payloads = st.builds(
    lambda random, size: random.randbytes(size),
    st.randoms(use_true_random=True),
    st.integers(1, 20_000),
)
sizes = st.integers(30, 1460)


@settings(max_examples=150)
@given(
    payloads,
    sizes,
    options,
    options,
    st.sampled_from([ACK, ACK | PUSH, ACK | FIN | PUSH | CWR]),
    st.integers(0, 2**32 - 1) | st.just(2**32 - 5),
)
def test_segments_carry_the_packets_bytes_with_right_headers(
    offload, payload, size, ip_options, tcp_options, flags, sequence
):
    packet = ipv4(6, tcp(payload, flags, sequence, tcp_options), ip_options, number=0xFFFE)
    start, headers = IP + 20 + len(ip_options), len(packet) - len(payload)
    frames, _ = offload((NEEDS_CHECKSUM, TCP_OVER_IPV4, headers, size, start, 16), packet)
    assert [f[headers:] for f in frames] == [
        payload[at : at + size] for at in range(0, len(payload), size)
    ]
    for number, frame in enumerate(frames):
        identity = (0xFFFE + number) % 2**16
        assert struct.unpack_from("!HH", frame, IP + 2) == (len(frame) - IP, identity)
        assert ones_complement_sum(frame[IP:start]) == 0xFFFF
        assert ones_complement_sum(pseudo_header(frame, start) + frame[start:]) == 0xFFFF
        assert int.from_bytes(frame[start + 4 : start + 8]) == (sequence + number * size) % 2**32
        kept = ACK | CWR * (number == 0) | (FIN | PUSH) * (number == len(frames) - 1)
        assert frame[start + 13] == flags & kept


@settings(max_examples=60)
@given(payloads, sizes, options, st.sampled_from([ACK, ACK | PUSH]))
def test_joined_segments_are_cut_into_the_same_segments(offload, payload, size, extra, flags):
    packet = ipv4(6, tcp(bytes(size) + payload, flags, options=extra))
    header = (NEEDS_CHECKSUM, TCP_OVER_IPV4, IP + 40 + len(extra), size, IP + 20, 16)
    frames, joined = offload(header, packet)
    assert VIRTIO.unpack_from(joined) == header
    assert offload(header, joined[VIRTIO.size :])[0] == frames


@given(st.binary(max_size=1400))
def test_a_datagrams_checksum_is_completed_and_is_never_zero(offload, payload):
    packet = bytearray(ipv4(17, struct.pack("!HHHH", 1, 2, 8 + len(payload), 0) + payload))
    packet[40:42] = ones_complement_sum(pseudo_header(packet, 34)).to_bytes(2)
    (frame,), _ = offload((NEEDS_CHECKSUM, 0, 0, 0, 34, 6), packet)
    assert ones_complement_sum(pseudo_header(frame, 34) + frame[34:]) == 0xFFFF
    assert frame[40:42] != bytes(2)
    assert frame[:40] + frame[42:] == packet[:40] + packet[42:]


offsets = st.sampled_from([0, 1, 14, 16, 34, 38, 74, 1448]) | st.integers(0, 2**16 - 1)


@settings(max_examples=600)
@given(
    st.tuples(st.integers(0, 3), st.sampled_from([0, 1, 1, 1, 3, 0x81]), *[offsets] * 4),
    st.booleans(),
    st.integers(14, 120) | st.integers(14, 3000),
    st.dictionaries(st.sampled_from([12, 14, 16, 17, 20, 23, 46, 47, 50]), st.integers(0, 255)),
)
def test_no_damaged_packet_makes_it_leave_its_memory(
    offload, header, points_at_tcp, length, damage
):
    packet = bytearray(ipv4(6, tcp(bytes(max(length - 54, 0)))))
    for at, byte in damage.items():
        packet[at] = byte
    header = (*header[:4], 34, header[5]) if points_at_tcp else header
    frames, _ = offload(header, packet[:length])
    assert all(IP <= len(frame) <= min(length, LONGEST_FRAME) for frame in frames)


@pytest.mark.parametrize(
    ("size", "start", "length"), [(0, 34, 200), (100, 5000, 200), (100, 34, 40), (2000, 34, 5000)]
)
def test_a_packet_that_cannot_be_cut_up_is_refused(offload, size, start, length):
    packet = ipv4(6, tcp(bytes(5000)))[:length]
    assert offload((NEEDS_CHECKSUM, TCP_OVER_IPV4, 54, size, start, 16), packet) == ([], b"")
