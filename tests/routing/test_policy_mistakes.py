"""A beginner's mistakes in a policy stop the run with a message that names them."""

import pytest
from support import scenario

import miniorbit

SHORT = scenario("demo", duration_s=1, traffic={"flows": []})
POLICY = """import numpy
from miniorbit.routing import SourceRouting
class Mine(SourceRouting):
    def {method}(self, start, end, current):
        best = self.topology.least_delay_path(start, end)
        return {answer}
"""


def run(folder, answer, method="choose_path"):
    (folder / "mine.py").write_text(POLICY.format(method=method, answer=answer))
    return miniorbit.simulate(SHORT, folder / "mine.py", out=folder / "run").summary


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ("best[1:]", "but the path must begin with"),
        ("best[:-1]", "and end with"),
        ("[start, end]", "has no link to"),
        ("[]", "return None if there is no way"),
        ("len(best)", "no list of satellite numbers"),
    ],
)
def test_a_wrong_path_is_named(tmp_path, answer, message):
    error = run(tmp_path, answer)["error"]
    assert error.startswith("Mine.choose_path(")
    assert message in error


@pytest.mark.parametrize("answer", ["numpy.array(best)", "iter(best)", "tuple(best)"])
def test_any_sequence_of_satellites_will_do(tmp_path, answer):
    summary = run(tmp_path, answer)
    assert (summary["error"], summary["drop_rate"]) == (None, 0)


def test_a_misspelt_method_is_named(tmp_path):
    assert "Mine must define choose_path" in run(tmp_path, "best", "chose_path")["error"]


def test_a_forgotten_call_of_the_base_class_is_named(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from miniorbit.routing import SourceRouting\n"
        "class Mine(SourceRouting):\n"
        "    def __init__(self, knowledge, cluster): pass\n"
    )
    with pytest.raises(miniorbit.RunError, match=r"Mine.__init__ must call super\(\)"):
        miniorbit.simulate(SHORT, tmp_path / "mine.py", out=tmp_path / "run")
