"""A rule's mistake gives one clear message, with the file and the line."""

import pytest
from plugin_worlds import moving, write_rule

import miniorbit

ASYMMETRIC = "shell.grid[5, 0] = -1\nreturn shell.grid"
OTHER = "class Other(HandoverRule):\n    pass\n"


@pytest.mark.parametrize(
    ("method", "body", "message"),
    [
        ("choose", "return c.elevation_deg[:, None]", "line 4: .*which is no satellite's number"),
        ("choose", "return [c.satellite]", r"line 4: .*the shape \(1, \d+\); it must return a sat"),
        ("choose", "pass", "line 4: .*choose.. returned None, and not numbers"),
        ("choose", "return c.terminals * np.nan", "line 4: .*returned NaN"),
        ("choose", "return c.best(c.range_km * np.nan)", "line 5: .*NaN as a score"),
        ("choose", "return c.best([1])", "line 5: .*needs a score for each pair"),
        (
            "choose",
            "return (c.best(-c.range_km) + 6) % 72",
            "line 4: .*Berlin satellite .* out of view",
        ),
        ("choose", "return c.terminals * 0 - 1", "line 4: .*satellite -1, which does not exist"),
        ("choose", "x = 1\nreturn x / 0", "line 6: choose.. failed at .*ZeroDivisionError"),
        ("choose", "raise SystemExit(0)", "line 5: .*SystemExit"),
        ("choose", "return c.elevation", "line 5: .*no attribute 'elevation'"),
        ("choose", "return c.best(np.random.rand(len(c)))", "line 4: .*two different.*self.random"),
        ("choose", "return (", "line 5: cannot be imported: SyntaxError"),
        ("reconsider", "return c.terminal", "line 4: .*not True or False for each terminal"),
        ("place", "return 71", "line 4: for cluster 0, .*71, which is outside the cluster"),
        ("place", "return cluster.satellites", "line 4: .*12 satellites, and not one"),
        ("place", "return np.nan", "line 4: .*returned NaN"),
        ("pattern", ASYMMETRIC, "line 4: .*not symmetric: satellite 6's port aft leads to 5"),
        ("pattern", "return [(0, n) for n in range(1, 6)]", "line 4: .*satellite 0 5 links"),
        ("pattern", "return [(3, 3)]", "line 4: .*satellite 3 to itself"),
        (
            "pattern",
            "return [(0, 72)]",
            "line 4: .*satellite 72; within the shell they are 0 to 71",
        ),
        ("pattern", "return [(0, 1), (2,)]", "line 4: .*rows of different lengths"),
        ("pattern", "return shell.grid.T", r"line 4: .*the shape \(4, 72\)"),
        ("pattern", "return []", 'line 4: .*no links; for none, set constellation.isls = "none"'),
        ("pattern", "return shell.by_offsets([[0, 6]])", "line 5: .*twice to one partner"),
        ("is_on", "return links.latitude_deg < 60", r"line 4: at 0 s, .*the shape \(132, 2\)"),
        ("is_on", "return links.length_km", "line 4: .*not True or False for each link"),
        ("is_on", "return np.random.rand(len(links)) < 0.9", "line 4: .*two different answers"),
    ],
)
def test_a_wrong_answer_is_refused_before_anything_starts(tmp_path, method, body, message):
    scenario = moving(**write_rule(tmp_path, method, body))
    with pytest.raises(miniorbit.InputError, match=f"mine.py, {message}"):
        miniorbit.simulate(scenario, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(HandoverRule)", "", "mine.py: defines no subclass of miniorbit.plugins.HandoverRule"),
        ("#", OTHER, "mine.py, line 6: Other is a second HandoverRule, after Mine"),
        ("choose", "chose", r"mine.py, line 3: Mine changes nothing; give it a method choose\(\)"),
        ("self, c", "self", "mine.py, line 4: choose.. failed .*takes 1 positional argument"),
        ("#", "    def __init__(self, x): pass", r"mine.py, line 3: Mine\(\) failed: TypeError"),
        ("numpy", "nunpy", "mine.py, line 1: cannot be imported: ModuleNotFoundError"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, old, new, message):
    keys = write_rule(tmp_path, "choose", "return c.best(c.elevation_deg)", more="#")
    (tmp_path / "mine.py").write_text((tmp_path / "mine.py").read_text().replace(old, new))
    with pytest.raises(miniorbit.InputError, match=message):
        miniorbit.describe(moving(**keys))


def test_a_misspelt_second_method_gives_a_warning(tmp_path):
    more = "    def is_up(self, links): pass"
    keys = write_rule(tmp_path, "pattern", "return shell.grid", more=more)
    with pytest.warns(miniorbit.InputWarning, match=r"line 6: did you mean is_on\(\)"):
        miniorbit.snapshot(moving(**keys))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('ground.handover = "lowest"', 'ground.handover: must be "highest", .*or a file such as'),
        ('ground.handover = "gone.py"', "ground.handover: .*gone.py: no such file"),
        ('constellation.isls = "mesh"', "constellation.isls: must be .*or a file such as"),
        ("clusters.placement = [1.5]", "clusters.placement: must be .*a list of satellites"),
        ("clusters.placement = [0, 72]", "there is no satellite 72"),
        ("clusters.placement = [0, 1]", "satellites 0 and 1 are both in cluster 0"),
        ("clusters.placement = [0]", "names no satellite of cluster 1, which has 4, 5, 6, 7, 16"),
    ],
)
def test_a_wrong_key_names_its_line(tmp_path, line, message):
    (tmp_path / "wrong.toml").write_text(f"ground.terminals = 0\n{line}\n")
    with pytest.raises(miniorbit.InputError, match=f"wrong.toml, line 2: .*{message}"):
        miniorbit.describe(tmp_path / "wrong.toml")


@pytest.mark.parametrize(("method", "name"), [("reconsider", "c"), ("is_on", "links")])
def test_a_later_mistake_ends_the_run_and_keeps_its_results(tmp_path, method, name):
    body = f"assert {name}.time_s < 6, 'too late'\nreturn np.ones(len({name}), bool)"
    run = miniorbit.simulate(moving(**write_rule(tmp_path, method, body)), out=tmp_path / "out")
    expected = f"{tmp_path}/mine.py, line 5: {method}() failed at 6 s: AssertionError: too late"
    assert (run.summary["complete"], run.summary["error"]) == (False, expected)
    assert run.summary["ping"]["sent"] > 20
