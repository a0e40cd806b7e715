"""Scenario files, and what is said about wrong ones."""

import re

import pytest
from support import ROOT

from miniorbit import InputError, load_scenario
from miniorbit.scenario import Scenario, preset_names
from miniorbit.scenario.rates import Rates, fit_to_ethernet
from miniorbit.world import World


@pytest.mark.parametrize("name", preset_names())
def test_a_preset_survives_being_written_and_read(tmp_path, name):
    (tmp_path / "copy.toml").write_text(load_scenario(name).to_toml())
    assert load_scenario(tmp_path / "copy.toml") == load_scenario(name)


def test_a_file_changes_only_what_it_names(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "p1440"\nlinks.isl_mbps = 500\n')
    links = load_scenario(tmp_path / "mine.toml", {"links.hop_limit": 9}).links
    assert (links.isl_mbps, links.uplink_mbps, links.hop_limit) == (500, 5000, 9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[links]\nisl_mpbs = 3", "line 2: links.isl_mpbs: unknown key; did you mean 'isl_mbps'"),
        ("[links]\nsessions = 3", "line 2: links.sessions: unknown key; it belongs in [traffic]"),
        ("\n[constellation]\naltitude_km = -5", "line 3: constellation.altitude_km: must be"),
        ("duration_s = nan", "line 1: duration_s: must be a finite number"),
        ("duration_s = '60'", "line 1: duration_s: must be a valid number"),
        ("[links", "not valid TOML"),
        ("extends = 'p1404'", "line 1: extends: "),
        ("extends = 'bad.toml'", "extends itself"),
        ("[constellation]\nplanes = 9\nplane_spacing_deg = 30", "line 3: constellation.plane_sp"),
        ("[[traffic.pings]]\nsource = 'tokio'\ndestination = 'london'", "did you mean 'tokyo'"),
        ("[ground]\nsites = ['Valencia']", "may be 'Valencia, VE' or 'Valencia, ES'"),
        ("[[failures]]\nat_s = 1", "failures.0: must have exactly one of"),
        (
            "[[failures]]\n\nsatellite = 72",
            "line 3: failures.0.satellite: there is no satellite 72",
        ),
        ("[[failures]]\nlink = [0, 5]", "satellite 0 has no link to 5, only to 1, 11, 12"),
        ("[ground]\nsites_file = 'none.csv'", "none.csv: No such file"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=re.escape(message)) as raised:
        World(load_scenario(tmp_path / "bad.toml"))
    assert str(tmp_path) in str(raised.value)


def test_the_papers_packets_become_ethernet_frames_with_the_same_timing():
    rates = Rates.of(fit_to_ethernet(load_scenario("p1440")).links)
    assert (rates.packet_bytes, rates.isl_bps, rates.buffer_bytes) == (1500, 10e6, 7500)


def test_the_manual_names_every_key():
    manual = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("scenarios", "access"))
    schema = Scenario.model_json_schema()
    keys = {key for table in [schema, *schema["$defs"].values()] for key in table["properties"]}
    assert {key for key in keys if not re.search(rf"[`\[.]{key}[`\]]", manual)} == set()
