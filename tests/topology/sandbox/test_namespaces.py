"""Processes start in the run's namespaces, and nowhere else."""

from contextlib import closing
from pathlib import Path

import pytest

from miniorbit.topology.sandbox.namespaces import Sandbox

pytestmark = pytest.mark.emulator


def test_a_process_may_get_the_number_inside_that_the_sandbox_has_outside(tmp_path):
    """That happens by itself in a container, where both kinds of number are small."""
    with closing(Sandbox(tmp_path)) as sandbox:
        sandbox.run(["sh", "-c", f"echo {sandbox.pid - 1} >/proc/sys/kernel/ns_last_pid"])
        number, network = sandbox.run(["sh", "-c", "echo $$; readlink /proc/self/ns/net"]).split()
        assert int(number) == sandbox.pid
        assert network == str(Path(f"/proc/{sandbox.pid}/ns/net").readlink())
