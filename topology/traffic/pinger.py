"""Sends ICMP echo requests on an exact schedule, from inside a host.

The system's ping prints three digits, so whole milliseconds from 100 ms up, and it drifts at short
intervals. This prints `sent NUMBER MONOTONIC_S` and `reply NUMBER RTT_MS`, by the kernel's clock.

Arguments: ADDRESS COUNT INTERVAL_S PATIENCE_S IDENTIFIER TOS
"""

import select
import socket
import struct
import sys
import time

ECHO = struct.Struct("!BBHHHQq40x")  # 64 bytes like ping's; the payload is the number and the time
ECHO_REQUEST, ECHO_REPLY = 8, 0
SO_TIMESTAMPNS = 35
IP_HEADER_BYTES = 20


def request(identifier: int, number: int) -> bytes:
    """Builds an echo request that carries its number and the current time."""
    fields = (identifier, number & 0xFFFF, number, time.time_ns())
    checksum = -int.from_bytes(ECHO.pack(ECHO_REQUEST, 0, 0, *fields)) % 0xFFFF
    return ECHO.pack(ECHO_REQUEST, 0, checksum, *fields)


def main(
    address: str, count: int, interval_s: float, patience_s: float, identifier: int, tos: int
) -> None:
    """Sends `count` requests and prints the replies, waiting `patience_s` more for late replies."""
    icmp = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
    icmp.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, tos)
    icmp.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    start, sent = time.monotonic(), 0
    answered: set[int] = set()
    while len(answered) < count:
        due = start + sent * interval_s + (patience_s if sent == count else 0)
        if select.select([icmp], [], [], max(0, due - time.monotonic()))[0]:
            data, ancillary, _, _ = icmp.recvmsg(256, 64)
            if len(data) == IP_HEADER_BYTES + ECHO.size:
                kind, _, _, reply_id, _, number, sent_ns = ECHO.unpack(data[IP_HEADER_BYTES:])
                if (kind, reply_id) == (ECHO_REPLY, identifier):
                    seconds, nanoseconds = struct.unpack("@ll", ancillary[0][2])
                    print("reply", number, (seconds * 10**9 + nanoseconds - sent_ns) / 1e6)
                    answered.add(number)
        elif sent == count:
            return
        else:
            print("sent", sent, time.monotonic(), flush=True)
            try:
                icmp.sendto(request(identifier, sent), socket.MSG_DONTWAIT, (address, 0))
            except OSError as error:
                print(error, file=sys.stderr)
            sent += 1


if __name__ == "__main__":
    main(
        sys.argv[1],
        int(sys.argv[2]),
        float(sys.argv[3]),
        float(sys.argv[4]),
        *map(int, sys.argv[5:]),
    )
