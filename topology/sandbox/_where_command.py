"""The command `miniorbit-where`, which hosts have on their PATH. control/_where.py answers it.

It is run as a script, with the run's socket as its first argument. It imports little, because a
computer on board may have only a small share of a processor.
"""

import socket
import sys

SOCKET_NAME = "where.sock"
USAGE = """usage: miniorbit-where [HOST] [--get KEY]

Prints as JSON where a host is now, and which satellite serves it. Without HOST, it tells of the
host that it runs on. With --get, it prints only that value; if there is none, it exits with 1."""
ERROR_PREFIX = "error: "


def main(path: str, words: list[str]) -> int:
    """Asks the run, prints its answer, and returns the exit status."""
    if "--help" in words or "-h" in words:
        print(USAGE)
        return 0
    with socket.socket(socket.AF_UNIX) as connection:
        try:
            connection.connect(path)
            connection.sendall(" ".join(" ".join(words).split()).encode(errors="replace") + b"\n")
            answer = connection.makefile(encoding="utf-8").read().strip()
        except OSError as error:
            answer = f"{ERROR_PREFIX}the run does not answer: {error.strerror}"
    if answer.startswith(ERROR_PREFIX):
        print(f"miniorbit-where: {answer.removeprefix(ERROR_PREFIX)}", file=sys.stderr)
        return 2
    if answer:
        print(answer)
    return 0 if answer else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], sys.argv[2:]))
