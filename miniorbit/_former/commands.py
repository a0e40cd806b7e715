"""How `miniorbit run` started its commands, before they became the scenario's programs."""

import subprocess
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from miniorbit.api._commands import SERVERS_START_S
from miniorbit.errors import RunError


def run_commands(net: Any, beside: Sequence[Sequence[str]], command: Sequence[str]) -> int:
    """Starts the commands on their hosts, and returns the exit status of the last when it ends."""
    addresses = {host.name: host.IP() for host in net.hosts}

    def start(words: Sequence[str], **options: Any) -> Any:
        arguments = [words[1], *(addresses.get(word, word) for word in words[2:])]
        return net[words[0]].popen(arguments, stdout=None, stderr=None, **options)

    for words in beside:
        start(words)
    net.sleep(SERVERS_START_S * bool(beside) / net.slowdown)
    # In our own process group, it may read the terminal, and gets Ctrl-C.
    program = start(command, stdin=None, process_group=None)
    with suppress(KeyboardInterrupt):
        program.wait()
    try:
        return int(program.wait(SERVERS_START_S))
    except subprocess.TimeoutExpired:
        raise RunError("interrupted") from None
