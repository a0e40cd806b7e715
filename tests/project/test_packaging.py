"""What users install and start."""

import subprocess
import sys

import pytest

from miniorbit.apps import BUILT_IN
from miniorbit.errors import InputWarning
from miniorbit.simulator.state import cached


def test_policies_import_no_engine():
    script = "import sys, miniorbit.apps; print(*{name.partition('.')[0] for name in sys.modules})"
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "numpy" in imported
    assert not {"numba", "mininet", "os_ken"} & set(imported)


def test_the_released_name_idlb_is_still_the_reactive_class():
    from miniorbit.routing.idlb import Idlb, policy
    from miniorbit.routing.idlb.balancer import Balancer

    assert Idlb is policy.Idlb is BUILT_IN["idlb-reactive"]
    assert Balancer.__module__ == "miniorbit.routing.reactive.balancer"


@pytest.mark.parametrize("words", ["emulate demo", "compare demo", "exec run ls"])
def test_without_linux_the_emulator_says_so(words, tmp_path):
    script = f"""if True:
        import sys, miniorbit.api.runs
        from miniorbit.cli.main import main
        sys.platform, sys.modules["resource"], sys.argv[1:] = "win32", None, {words.split()}
        main()"""
    ended = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert ended.returncode == 2
    assert b"the emulator needs Linux" in ended.stderr
    assert list(tmp_path.iterdir()) == []


def test_with_nowhere_to_cache_a_function_is_compiled_all_the_same(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    with pytest.warns(InputWarning, match="NUMBA_CACHE_DIR"):
        assert cached(lambda number: 2 * number)(21) == 42
