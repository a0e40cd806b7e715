"""Runs ovs-ofctl so that it reaches its switch through the control proxy.

Arguments: the run's folder of sockets, the real ovs-ofctl, and that program's own arguments.
control/_ofctl_channel.py is the other side. This file imports little, so that it starts quickly.
"""

import os
import socket
import sys

DOOR = "ofctl.door"


def main(folder: str, program: str, words: list[str]) -> None:
    """Replaces the switch's name with the socket that the control proxy opens for it."""
    for place, word in enumerate(words):
        if word.startswith("sat") and word[3:].isdecimal():
            with socket.socket(socket.AF_UNIX) as door:
                if not door.connect_ex(f"{folder}/{DOOR}"):
                    door.sendall(f"{word[3:]}\n".encode())
                    words[place] = door.recv(4096).decode() or word
            break
    os.execv(program, [program, *words])


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], sys.argv[3:])
