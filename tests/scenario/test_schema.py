"""The JSON schema accepts what `load_scenario` accepts, and rejects typos."""

import json
import tomllib

import pytest
from jsonschema import Draft202012Validator
from manual import blocks
from support import ROOT
from typer.testing import CliRunner

import miniorbit
from miniorbit.cli.main import commands
from miniorbit.scenario._schema import DESCRIPTIONS
from miniorbit.scenario.load import PRESETS


@pytest.fixture(scope="module")
def schema():
    return json.loads(CliRunner().invoke(commands, ["schema"]).stdout)


def faults(schema, text):
    values = json.loads(json.dumps(tomllib.loads(text), default=str))  # as an editor sees a date
    return [error.message for error in Draft202012Validator(schema).iter_errors(values)]


def test_presets_examples_and_stored_scenarios_are_valid(schema):
    Draft202012Validator.check_schema(schema)
    files = [*PRESETS.glob("*.toml"), *ROOT.glob("examples/**/*.toml")]
    files += [
        *ROOT.glob("tests/combined/cases/*.toml"),
        *ROOT.glob("tests/results/stored/*/*.toml"),
    ]
    texts = [file.read_text() for file in files] + [t for _, t in blocks("scenarios.md", "toml")]
    texts += [miniorbit.load_scenario("starlink-dish").to_toml()]
    texts += ['[policy]\nanything = [1, "two"]', 'fades = [{ place = "Oslo" }]']
    texts += ["motion.start_time = 2024-01-01"]
    assert len(texts) > 30
    assert [fault for text in texts for fault in faults(schema, text)] == []


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("links.isl_mpbs = 3", "'isl_mpbs' was unexpected"),
        ("durations_s = 3", "'durations_s' was unexpected"),
        ('ground.sites = [{ name = "Oslo", sped_km_h = 3 }]', "'sped_km_h' was unexpected"),
        ("links.hop_limit = 255", "greater than the maximum of 254"),
        ("traffic.sessions = 1.5", "not of type 'integer'"),
        ('traffic.pings = [{ source = "Oslo" }]', "'destination' is a required property"),
    ],
)
def test_a_typo_or_a_bad_value_is_rejected(schema, text, words):
    (fault,) = faults(schema, text)
    assert words in fault


def test_every_key_has_a_description_and_every_description_a_key(schema):
    tables = {"Scenario": schema, **schema["$defs"]}
    keys = {
        (n, key): e for n, table in tables.items() for key, e in table.get("properties", {}).items()
    }
    missing = [key for key, entry in keys.items() if "description" not in entry]
    assert missing == [], "add these keys to miniorbit/scenario/descriptions.toml"
    texts = tomllib.loads(DESCRIPTIONS.read_text())
    assert texts.pop("shared").keys() <= {key for _, key in keys}
    assert {(name, key) for name, table in texts.items() for key in table} <= keys.keys()
