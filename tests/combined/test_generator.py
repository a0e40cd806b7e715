"""The generator draws every key, and its scenarios really combine features."""

import tomllib
from typing import get_args

import pytest
from generator import write_scenario
from pydantic import BaseModel

import miniorbit

pytestmark = pytest.mark.filterwarnings("ignore::miniorbit.InputWarning")
SEEDS = range(200)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drawn")
    return [write_scenario(seed, folder / str(seed)) for seed in SEEDS]


def keys_of_model(annotation):
    """Each key of this type and of the tables within it, as in "Links.isl_mbps"."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for key, field in annotation.model_fields.items():
            yield f"{annotation.__name__}.{key}"
            yield from keys_of_model(field.annotation)
    for part in get_args(annotation):
        yield from keys_of_model(part)


def keys_written(written, loaded):
    """The keys that a file sets itself. Those that a default or a named model fills in are not."""
    if isinstance(loaded, BaseModel):
        for key, value in written.items():
            yield f"{type(loaded).__name__}.{key}"
            yield from keys_written(value, getattr(loaded, key))
    elif isinstance(loaded, list):
        for items in zip(written, loaded, strict=True):
            yield from keys_written(*items)


def test_every_key_of_the_scenario_model_is_drawn(files):
    drawn = set()
    for file in files:
        scenario = miniorbit.load_scenario(file)
        drawn.update(keys_written(tomllib.loads(file.read_text(encoding="utf-8")), scenario))
    missing = sorted(set(keys_of_model(type(scenario))) - drawn)
    assert not missing, "draw these keys in draw_network.py or draw_events.py"


def test_a_seed_always_gives_the_same_scenario(files, tmp_path):
    for seed in SEEDS[:10]:
        assert write_scenario(seed, tmp_path / str(seed)).read_bytes() == files[seed].read_bytes()


def test_most_scenarios_combine_at_least_three_features(files):
    def features(scenario):
        events = scenario.link_changes, scenario.fades, scenario.failures
        settings = scenario.relays, scenario.access.is_on, scenario.links.priority_queues
        return sum(map(bool, (*events, *settings)))

    combining = [file for file in files if features(miniorbit.load_scenario(file)) >= 3]
    assert len(combining) > len(files) / 2
