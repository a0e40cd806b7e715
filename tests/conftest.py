import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from support import cannot_run

from miniorbit.topology.sandbox import machine

gc.set_threshold(20_000)  # as the command does; frequent collections slow the tests
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whatever needs Ryu 4.34 is slow, since that must be installed first."""
    for item in items:
        parameters = getattr(getattr(item, "callspec", None), "params", {}).values()
        if "ryu" in item.fixturenames or any(p == "ryu" for p in parameters if isinstance(p, str)):
            item.add_marker(pytest.mark.slow)


def pytest_runtest_setup(item):
    if item.get_closest_marker("emulator"):
        problems = [check.problem for check in machine.checks() if check.problem]
        if not problems and item.get_closest_marker("kernel") and machine.kernel_problem():
            problems = [machine.kernel_problem()]
        if problems:
            cannot_run("; ".join(problems))


@pytest.fixture(scope="session")
def public_data():
    """Third-party files, which are not part of the repository."""
    folder = Path(os.environ.get("MINIORBIT_DATA", Path(__file__).parents[2] / "shared/data"))
    if not folder.is_dir():
        pytest.skip("set MINIORBIT_DATA to the folder of public data")
    return folder


@pytest.fixture(scope="session")
def ryu():
    """The environment with Ryu 4.34."""
    folder = Path(sys.prefix + "-ryu")
    if not (folder / ".installed").exists():
        cannot_run("run scripts/install_ryu.sh")
    return folder


@pytest.fixture(params=["os_ken", "ryu"])
def runtime_flags(request):
    """Runs a test once on each runtime."""
    return ["--ryu", request.getfixturevalue("ryu")] if request.param == "ryu" else []


@pytest.fixture(scope="session")
def simple_switch(ryu):
    where = "import ryu.app; print(ryu.app.__path__[0])"
    folder = subprocess.check_output([ryu / "bin/python", "-c", where], text=True).strip()
    return Path(folder, "simple_switch_13.py")
