"""The hook that makes imports follow the table of moves."""

import pickle
import subprocess
import sys

import pytest
from support import ROOT

from miniorbit._former.moves import MOVES


def printed_by(script):
    """Runs the script in a new Python, in which nothing has been imported yet."""
    return subprocess.check_output([sys.executable, "-c", f"if True:\n{script}"], text=True).split()


def test_every_row_leads_to_the_object_at_its_new_place():
    script = """
        import importlib, os_ken.base.app_manager
        from miniorbit._former.moves import MOVES
        def find(place):
            path, _, name = place.partition(":")
            module = importlib.import_module(f"miniorbit.{path}")
            return getattr(module, name) if name else module
        print(*(old for old, new in MOVES.items() if "*" not in old and find(old) is not find(new)))
    """
    assert printed_by(script) == []


def test_no_row_hides_a_module_that_is_in_its_place():
    for old in MOVES:
        top = ROOT if old.startswith(("topology.", "ryu_apps.")) else ROOT / "miniorbit"
        path = top / old.replace(".", "/")
        assert not path.with_suffix(".py").exists()
        assert not (path / "__init__.py").exists()


def test_present_names_load_nothing_former_but_the_hook_and_its_table():
    script = """
        import sys, miniorbit.cli.main, miniorbit.simulator.run, miniorbit.topology.control.relay
        print(*sorted(name for name in sys.modules if name.startswith("miniorbit._former.")))
    """
    assert printed_by(script) == ["miniorbit._former.hook", "miniorbit._former.moves"]


def test_the_control_proxy_starts_without_the_large_libraries():
    """They would add a second to the start of every emulation."""
    script = """
        import sys, miniorbit.topology.control.relay
        print(*sorted({"asyncio", "mininet", "pydantic", "scipy", "skyfield"} & set(sys.modules)))
    """
    assert printed_by(script) == ["asyncio"]


def test_a_module_that_was_imported_before_the_hook_gets_its_former_names():
    script = """
        import sys
        from miniorbit._former import hook
        sys.meta_path[:] = [f for f in sys.meta_path if not isinstance(f, hook.MovedModuleFinder)]
        from miniorbit.files import demands
        print(hasattr(demands, "MBPS"))
        hook.install()
        print(hasattr(demands, "MBPS"))
    """
    assert printed_by(script) == ["False", "True"]


def test_a_module_that_lost_a_name_is_loaded_as_any_other():
    from miniorbit.files import demands, units

    assert demands.MBPS is units.MBPS
    assert type(demands.__loader__) is type(demands.__spec__.loader) is type(units.__loader__)
    with pytest.raises(AttributeError, match=r"'miniorbit\.files\.demands' has no attribute 'X'"):
        _ = demands.X


def test_a_moved_module_is_still_an_attribute_of_its_old_package():
    script = """
        import miniorbit
        print(len(miniorbit.moves.MOVES), miniorbit.load_scenario.__name__, hasattr(miniorbit, "x"))
    """
    assert printed_by(script) == [str(len(MOVES)), "load_scenario", "False"]


def test_a_pickle_that_names_an_old_path_still_loads():
    from miniorbit.apps import BUILT_IN
    from miniorbit.routing import Wake

    # In pickle's text format, `c` names a class, and `(…tR` calls the class with arguments.
    assert pickle.loads(b"cminiorbit.routing.spf\nSpf\n.") is BUILT_IN["spf"]
    wake = pickle.loads(b"cminiorbit.routing.actions\nWake\n(F1.5\nVwhy\ntR.")
    assert (type(wake), wake) == (Wake, (1.5, "why"))


def test_a_policy_that_imports_from_old_paths_is_found_as_an_app(tmp_path):
    from miniorbit.apps import BUILT_IN, App

    (tmp_path / "mine.py").write_text(
        "from miniorbit.routing import events\n"
        "from miniorbit.routing.spf import Spf\n"
        "class Mine(Spf):\n"
        "    first_event = events.Tick\n"
    )
    assert App.find(tmp_path / "mine.py").policy().__bases__ == (BUILT_IN["spf"],)
