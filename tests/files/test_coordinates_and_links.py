"""Coordinates and lists of links in every form, and the cells of spreadsheets that begin with #."""

import json
import re
from random import Random

import numpy as np
import pytest
from sgp4.api import Satrec
from sgp4.io import fix_checksum
from support import ROOT

import miniorbit
from miniorbit.files.demands import read_demands
from miniorbit.files.elements import read_catalogue
from miniorbit.files.isls import read_isls
from miniorbit.files.places import read_places

pytestmark = pytest.mark.filterwarnings("error::miniorbit.InputWarning")
CASES = ROOT / "tests/files/cases"
ANGLES = [
    "{sign}{decimal}",
    "{decimal} {letter}",
    "{letter}{decimal}°",
    "{sign}{d}°{m}'{s}\"",
    "{d}° {m}\u2032 {s}\u2033 {letter}",
    "{d}°{m}'{s}''{letter}",
    "{letter} {d} {m} {s}",
    "{sign}{d} {m} {s}",
    "{sign}{d}:{m:02}:{s}",
    "{d}d{m}m{s}s{letter}",
    "{sign}{d}°{minutes}'",
    "{d}°{minutes}{letter}",
    "{d}° {minutes} {letter}",
    "{sign}{d} {minutes}",
    "{sign}{d}:{minutes}",
    "{letter}{d} {minutes}",
]
"""Ways to write an angle in one cell. The minutes alone may be whole, or have a fraction."""
COLUMNS = [
    {"{axis}_deg": "{sign}{d}", "{axis}_min": "{minutes}"},
    {"{axis}_deg": "{sign}{d}", "{axis}_min": "{m}", "{axis}_sec": "{s}"},
    {"{axis} degrees": "{d}", "{axis} minutes": "{minutes}", "{axis} hemisphere": "{letter}"},
    {"{axis}": "{decimal}", "{axis}_dir": "{letter}"},
    *({"{axis}": form} for form in ANGLES),
]


def random_angle(random, most, letters):
    """An angle in degrees, and the parts from which it can be written."""
    d, m = random.choice([0, random.randrange(most)]), random.randrange(60)
    s, is_negative = random.choice([0, 0, 4.5, 30, 58.5]), random.random() < 0.5
    size = d + m / 60 + s / 3600
    parts = {"d": d, "m": m, "s": s, "minutes": f"{m + s / 60:g}", "decimal": f"{size:.8f}"}
    parts |= {"sign": "-" * is_negative, "letter": letters[is_negative]}
    return -size if is_negative else size, parts


def random_places(seed):
    random = Random(seed)
    return [(random_angle(random, 90, "NS"), random_angle(random, 180, "EW")) for _ in range(25)]


def check_places(file, rows, places):
    file.write_text("\n".join("\t".join(row) for row in rows))
    meant = np.array([[degrees for degrees, _ in place] for place in places])
    assert np.array([place[1:] for place in read_places(file)]) == pytest.approx(meant, abs=1e-6)


@pytest.mark.parametrize("mark", [".", ","])
@pytest.mark.parametrize("columns", COLUMNS, ids=range(len(COLUMNS)))
def test_coordinates_in_any_form_are_read_back(tmp_path, columns, mark):
    places = random_places(str(columns))
    rows = [["name", *(heading.format(axis=a) for a in ("lat", "lon") for heading in columns)]]
    for n, place in enumerate(places):
        cells = [form.format(**parts) for _, parts in place for form in columns.values()]
        rows.append([f"site{n}", *(cell.replace(".", mark) for cell in cells)])
    check_places(tmp_path / "sites", rows, places)


@pytest.mark.parametrize("form", ANGLES, ids=range(len(ANGLES)))
def test_both_coordinates_in_one_cell_are_read_back(tmp_path, form):
    places = random_places(form)
    for between in [", ", "; ", *[" "] * ("letter" in form or "°" in form)]:
        cells = [between.join(form.format(**parts) for _, parts in place) for place in places]
        rows = [["name", "lat/lon"], *([f"site{n}", cell] for n, cell in enumerate(cells))]
        check_places(tmp_path / "sites", rows, places)


def test_a_column_of_minutes_is_not_taken_for_seconds(tmp_path):
    assert read_places(CASES / "sites_minutes.csv") == [("Birch", 48.25, 11.5)]
    (file := tmp_path / "sites").write_text("site,lat_deg,lon_deg,lat_min,lon_min\nA,48,11,15,30")
    assert read_places(file) == [("A", 48.25, 11.5)]
    file.write_text("site,lat_deg,lat_min,lon_deg,lon_min\nA,48.25,15,11.5,30")
    with pytest.raises(miniorbit.InputError, match=r"line 2: latitude .* has a fraction before"):
        read_places(file)


def test_a_row_that_begins_with_a_spreadsheets_error_is_no_comment(tmp_path):
    (file := tmp_path / "table").write_text("lat,lon,name\n1,2,A\n#N/A,#N/A,B\n")
    with pytest.raises(miniorbit.InputError, match="line 3: latitude '#N/A'"):
        read_places(file)
    file.write_text("rate,source,destination\n1,a,b\n#DIV/0!,a,c\n")
    with pytest.raises(miniorbit.InputError, match="line 3: rate '#DIV/0!'"):
        read_demands(file)


def test_a_drag_term_with_a_two_digit_exponent_keeps_its_value():
    objects = read_catalogue(CASES / "bstar_long_exponent.tle").objects
    drag = [item.orbit.bstar for item in objects]
    assert drag == pytest.approx([1e-4, 1e-4, 5.2e-12, 1e-4], rel=1e-9, abs=0)
    assert objects[2].catalogue_number == "90002"


@pytest.mark.parametrize(
    ("terms", "drag"),
    [("  00000+0 87000-10", 8.7e-11), ("  00000+0-87000-10", -8.7e-11), (" 12000-11  00000+0", 0)],
)
def test_an_orbit_with_a_tiny_term_is_the_same_as_without_it(tmp_path, terms, drag):
    first, second = (CASES / "bstar_long_exponent.tle").read_text().splitlines()[7:9]
    (file := tmp_path / "tle").write_text(
        f"{fix_checksum(first[:43] + terms + first[61:])}\n{second}"
    )
    orbit = read_catalogue(file).objects[0].orbit
    plain = Satrec.twoline2rv(first[:43] + "  00000+0" * 2 + first[61:], second)
    assert orbit.bstar == pytest.approx(drag, rel=1e-9, abs=0)
    assert orbit.sgp4(2460976.5, 0.25)[1] == pytest.approx(plain.sgp4(2460976.5, 0.25)[1], abs=1e-3)


def pairs_in(file):
    return [(link.near, link.far) for link in read_isls(file)]


@pytest.mark.parametrize(
    ("name", "pairs"),
    [
        ("isls_id_first.csv", [(20, 21), (21, 22)]),
        ("isls_floats.txt", [(0, 1), (1, 2)]),
        ("isls_numbered_header.csv", [(0, 1), (1, 2)]),
    ],
)
def test_a_list_of_links_gives_its_pairs(name, pairs):
    assert pairs_in(CASES / name) == pairs


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{a} {b}"),
        ("", "{a:.18e} {b:.18e}"),
        ("", "{a},0;{b},0"),
        ("# sat1 sat2", "{a}\t{b}"),
        ("Satellite 1 Satellite 2", "{a} {b}"),
        ("von;nach", "{a};{b}"),
        ("link_id,source,target", "{n},{a},{b}"),
        ("sat_a sat_b id", "{a} {b} {n}"),
        ("#,Satellite A,Satellite B", "{n},{a}.0,{b}.0"),
        ("to,from", "{b},{a}"),
        ("Nr;von;nach", "{n};{a};{b}"),
        (",0,1", "{n},{a},{b}"),
        ("", '{{"from": {a}, "to": {b}}}'),
        ("JSON", ""),
    ],
)
def test_links_in_any_form_are_read_back(tmp_path, header, row):
    random = Random(header + row)
    pairs = [(a, a + random.randint(1, 9)) for a in random.sample(range(0, 3000, 10), 20)]
    lines = [row.format(n=n, a=a, b=b) for n, (a, b) in enumerate(pairs)]
    (tmp_path / "isls").write_text("\n".join([header, *lines]) if row else json.dumps(pairs))
    assert pairs_in(tmp_path / "isls") == pairs


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("0 1 5\n1 2 5\n", "columns 1 and 2 were taken"),
        ("delay_ms,a,b\n4,0,1\n6,1,2\n", "ignored the column 'delay_ms'"),
        ("L1,0,1\nL2,1,2\n", "ignored the column 1"),
    ],
)
def test_further_columns_of_links_are_named(tmp_path, text, warning):
    (tmp_path / "isls").write_text(text)
    with pytest.warns(miniorbit.InputWarning) as caught:
        assert pairs_in(tmp_path / "isls") == [(0, 1), (1, 2)]
    assert warning in str(caught[0].message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,20,21\n2,21,22\n", "line 1: cannot tell which two columns"),
        ("a b\n1 20 21\n2 21 22\n", "line 2: cannot tell which two columns"),
        ("plane_a,slot_a,plane_b,slot_b\n0,1,0,2\n", "line 2: cannot tell which two columns"),
        ("n/a,1\n1,2\n", "line 1: expected the numbers of two satellites"),
        ("id,a,b\n1,20,21\nTotal,20,21\n", "line 3: looks like a row of totals"),
        ("0 1.5\n", "line 1: expected the numbers of two satellites"),
        ("999;1.000\n", "line 1: expected the numbers of two satellites"),
        ("a,b\n#N/A,1\n1,2\n", "line 2: expected the numbers of two satellites"),
    ],
)
def test_an_unclear_list_of_links_is_refused(tmp_path, text, message):
    (tmp_path / "isls").write_text(text)
    with pytest.raises(miniorbit.InputError, match=re.escape(message)):
        read_isls(tmp_path / "isls")
