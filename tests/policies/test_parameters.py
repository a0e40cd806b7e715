"""A policy's own keys: their declaration, their checks, and who gets them."""

import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from policies import stops, tiny, write, write_detour

import miniorbit
from miniorbit.apps import App
from miniorbit.results.inputs import gather
from miniorbit.routing import Policy
from miniorbit.routing.interface._parameters import in_force

DECLARED = """parameters = {
        "middle": 2, "alpha": 0.5, "on": True, "label": "a", "sizes": [1, 2.5],
        "mode": (Literal["sum", "max"], "sum"), "table": (Path | None, None), "odd": None,
    }"""


@pytest.fixture(scope="module")
def app(tmp_path_factory):
    file = tmp_path_factory.mktemp("app") / "mine.py"
    return write_detour(file, "self.parameters['middle']", "from typing import Literal", DECLARED)


def test_a_key_reaches_the_policy_and_is_stored_with_the_defaults(app, tmp_path):
    mine, baseline = miniorbit.compare(
        tiny(policy__middle=8, policy__alpha=2), [app, "spf"], engine="simulate", out=tmp_path
    )
    assert 8 in stops(mine) - stops(baseline)
    defaults = {"on": True, "label": "a", "sizes": [1, 2.5], "mode": "sum"}
    assert mine.scenario.policy == {"middle": 8, "alpha": 2.0, **defaults}
    assert baseline.scenario.policy == {}
    assert "unrepeatable" not in mine.summary


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("alpah", 1, "--set: policy.alpah: is no parameter of mine or spf; did you mean 'alpha'?"),
        ("alpha", "2", "policy.alpha: must be a valid number, not '2'"),
        ("alpha", True, "policy.alpha: must be a valid number, not True"),
        ("alpha", float("nan"), "policy.alpha: must be a finite number"),
        ("middle", 1.5, "must be a valid integer like its default of 2, not 1.5"),
        ("on", 1, "policy.on: must be a valid boolean"),
        ("sizes", ["a"], "policy.sizes: must be a valid number"),
        ("mode", "min", "must be 'sum' or 'max', not 'min'"),
        ("table", "absent.csv", "absent.csv: No such file"),
        ("odd", 1, "its default shows no type"),
    ],
)
def test_a_wrong_key_is_refused_before_anything_starts(app, tmp_path, key, value, message):
    with pytest.raises(miniorbit.InputError, match=re.escape(message)):
        scenario = tiny(**{f"policy__{key}": value})
        miniorbit.compare(scenario, [app, "spf"], engine="simulate", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_key_that_no_app_declares_is_refused_with_its_line(tmp_path):
    file = write(tmp_path / "own.toml", 'extends = "demo"\n[policy]\nalpha = 1\n')
    with pytest.raises(miniorbit.InputError, match=r"own.toml, line 3: policy.alpha: is no param"):
        miniorbit.simulate(file, write_detour(tmp_path / "plain.py", "8"), out=tmp_path / "out")
    with pytest.raises(miniorbit.InputError, match=r"--vary: policy.beta: is no parameter"):
        miniorbit.sweep(tiny(), ["spf"], vary={"policy.beta": [1, 2]}, out=tmp_path / "out")


@pytest.mark.parametrize(
    ("entry", "message"),
    [("float", "needs --set policy.beta=VALUE"), ("(int, 'x')", r"\['beta'\]: the default must")],
)
def test_a_missing_or_faulty_default_is_named(tmp_path, entry, message):
    app = write_detour(tmp_path / "mine.py", 2, members=f"parameters = {{'beta': {entry}}}")
    with pytest.raises(miniorbit.InputError, match=message):
        miniorbit.simulate(tiny(), app, out=tmp_path / "out")


def test_parameters_are_inherited_and_each_instance_has_its_own():
    class Base(Policy):
        parameters = {"alpha": 1.0, "sizes": [1], "file": Path("a.json")}

    class Child(Base):
        parameters = {"alpha": 2.0}

    in_force(Child, {})["sizes"].append(2)
    assert in_force(Child, {}) == {
        "alpha": 2.0,
        "sizes": [1],
        "file": Path(__file__).with_name("a.json"),
    }


@pytest.fixture(scope="module")
def found(app):
    return App.find(app)


@settings(max_examples=20)
@given(st.floats(allow_nan=False, allow_infinity=False), st.text("a1 é\n\"'\\"))
def test_any_value_is_stored_exactly(found, alpha, label):
    files, _ = gather(tiny(policy__alpha=alpha, policy__label=label), found)
    stored = tomllib.loads(files["scenario.toml"].decode())["policy"]
    assert (stored["alpha"], stored["label"]) == (alpha, label)


def test_a_studys_file_also_serves_for_a_baseline_alone(tmp_path):
    file = write(tmp_path / "own.toml", "duration_s = 1\n[policy]\nalpha = 1\n")
    with pytest.warns(
        miniorbit.InputWarning, match="line 3: policy.alpha: has no effect under spf"
    ):
        run = miniorbit.simulate(file, "spf", out=tmp_path / "out")
    assert (run.summary["complete"], run.scenario.policy) == (True, {})


def test_a_python_call_warns_that_a_policy_has_failed(tmp_path):
    app = write_detour(tmp_path / "typo.py", "self.parameters['alpah']")
    for call in (
        lambda: miniorbit.simulate(tiny(), app, out=tmp_path / "a"),
        lambda: miniorbit.repeat(tmp_path / "a", out=tmp_path / "b"),
        lambda: miniorbit.compare(tiny(), [app, "spf"], engine="simulate", out=tmp_path / "c"),
    ):
        with pytest.warns(RuntimeWarning, match=r"(?s)is incomplete.*KeyError: 'alpah'") as given:
            call()
        assert __file__ in [warning.filename for warning in given]
