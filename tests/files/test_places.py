"""Random lists of places in every form, and a scenario's choice of columns and rows."""

import csv
import io
import json
import re
import zipfile
from xml.sax.saxutils import escape, quoteattr

import openpyxl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import scenario

from miniorbit import InputError, InputWarning
from miniorbit.files.places import read_places

pytestmark = pytest.mark.filterwarnings("ignore::miniorbit.InputWarning")
WORDS = st.text("bcdfgzéßж東", min_size=4, max_size=7)
NAMES = st.builds(
    str.join, st.sampled_from([" ", ", ", "; ", "-"]), st.lists(WORDS, min_size=1, max_size=3)
)


def angles(limit):
    """Whole seconds of arc, and never a whole degree."""
    return (
        st.integers(-limit * 3600, limit * 3600).filter(lambda s: s % 3600).map(lambda s: s / 3600)
    )


PLACES = st.lists(
    st.tuples(NAMES, angles(90), angles(180)),
    min_size=1,
    max_size=6,
    unique_by=lambda p: p[0].casefold(),
)


def delimited(rows, delimiter=","):
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(rows)
    return text.getvalue()


def in_parts(angle, letters):
    minutes, seconds = divmod(round(abs(angle) * 3600), 60)
    return [*divmod(minutes, 60), seconds, letters[angle < 0]]


def workbook(places):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("sites")
    for row in [
        ["Our sites"],
        [],
        ["Longitude", "Site name", "Latitude"],
        *((e, name, n) for name, n, e in places),
    ]:
        sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def kml(places):
    marks = (
        f"<Placemark><name>{escape(name)}</name><Point><coordinates>{e},{n}</coordinates></Point></Placemark>"
        for name, n, e in places
    )
    return f"<kml><Folder><Placemark><Polygon/></Placemark>{''.join(marks)}</Folder></kml>"


def kmz(places):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr("doc.kml", kml(places))
    return data.getvalue()


def geojson(places):
    shapes = [
        ("road", "LineString", [[0, 0], [1, 1]]),
        *((name, "Point", [e, n]) for name, n, e in places),
    ]
    features = [
        {"properties": {"name": name}, "geometry": {"type": kind, "coordinates": at}}
        for name, kind, at in shapes
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def xml(element):
    return lambda places: "<list>" + "".join(element(*place) for place in places) + "</list>"


FORMS = {
    "csv": lambda places: delimited([("name", "lat", "lon"), *places]),
    "tabs, no header": lambda places: delimited(places, "\t"),
    "hypatia": lambda places: delimited((n, *place, 0.0) for n, place in enumerate(places)),
    "decimal commas": lambda places: delimited(
        [
            ("Name", "Breite", "Länge"),
            *([name, *(str(a).replace(".", ",") for a in at)] for name, *at in places),
        ],
        ";",
    ),
    "spaces": lambda places: "".join(f"{name} {n} {e}\n" for name, n, e in places),
    "spaces, with a header": lambda places: (
        "# lon lat name\n" + "".join(f"{e}  {n}  {name}\n" for name, n, e in places)
    ),
    "minutes": lambda places: delimited(
        [
            (
                "station",
                "lat_deg",
                "lat_min",
                "lat_sec",
                "N/S",
                "lon_deg",
                "lon_min",
                "lon_sec",
                "E/W",
            ),
            *([name, *in_parts(n, "NS"), *in_parts(e, "EW")] for name, n, e in places),
        ]
    ),
    "minutes, no header": lambda places: delimited(
        [name, *in_parts(n, "NS"), *in_parts(e, "EW")] for name, n, e in places
    ),
    "one column": lambda places: delimited(
        [("name", "latlon"), *((name, f"{n}, {e}") for name, n, e in places)]
    ),
    "wkt": lambda places: delimited(
        [("WKT", "name"), *((f"POINT ({e} {n})", name) for name, n, e in places)]
    ),
    "westwards": lambda places: delimited(
        [("name", "lat", "longitude_west"), *((name, n, -e) for name, n, e in places)]
    ),
    "json": lambda places: json.dumps(
        [{"name": name, "lat": n, "lng": e} for name, n, e in places]
    ),
    "json, nested": lambda places: json.dumps(
        {
            "data": {
                "sites": [
                    {"title": name, "location": {"latitude": n, "longitude": e}}
                    for name, n, e in places
                ]
            }
        }
    ),
    "json, by name": lambda places: json.dumps(
        {name: {"lat": n, "lon": e} for name, n, e in places}
    ),
    "json, pairs": lambda places: json.dumps({name: at for name, *at in places}),
    "json lines": lambda places: "\n".join(
        json.dumps({"name": name, "lat": n, "lon": e}) for name, n, e in places
    ),
    "gpx": xml(lambda name, n, e: f'<wpt lat="{n}" lon="{e}"><name>{escape(name)}</name></wpt>'),
    "xml, nested": xml(
        lambda name, n, e: (
            f"<site name={quoteattr(name)}><at><Lat>{n}</Lat><Long>{e}</Long></at></site>"
        )
    ),
    "xlsx": workbook,
    "kml": kml,
    "kmz": kmz,
    "geojson": geojson,
}


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=25)
@given(places=PLACES)
@example(places=[("north; east", 1.5, 2.5)])
def test_a_random_list_comes_back_as_it_was_written(tmp_path, form, places):
    content = FORMS[form](places)
    (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    read = read_places(tmp_path / "file")
    assert [place.name for place in read] == [name for name, *_ in places]
    assert [at for place in read for at in place[1:]] == pytest.approx(
        [at for place in places for at in place[1:]]
    )


@given(st.sampled_from(sorted(FORMS)), st.integers(0, 400), st.binary(max_size=3))
def test_a_damaged_file_causes_no_traceback(tmp_path, form, cut, junk):
    content = FORMS[form]([("Alder", 48.5, 11.5), ("Birch", 40.5, -3.5)])
    content = content if isinstance(content, bytes) else content.encode()
    cut = cut * len(content) // 400
    (tmp_path / "file").write_bytes(content[:cut] + junk + content[cut + 2 :])
    try:
        assert read_places(tmp_path / "file")
    except InputError as error:
        assert str(tmp_path) in str(error)


TABLE = (
    "Kennung;Nord;Ost;Zustand;Antennen\nAlder;48,5;11,5;In Betrieb;8\nBirch;40,5;-3,5;geplant;8\n"
)
COLUMNS = {"name": "kennung", "latitude": "Nord", "longitude": 3}


def sites_in(tmp_path, text, **keys):
    (tmp_path / "sites.csv").write_text(text)
    return scenario(ground={"sites_file": str(tmp_path / "sites.csv"), **keys}).places("sites")


def test_a_scenario_names_the_columns_and_filters_the_rows(tmp_path):
    wanted = {"zustand": ["in betrieb", "Test"], "Antennen": 8}
    assert sites_in(tmp_path, TABLE, sites_columns=COLUMNS, sites_filter=wanted) == [
        ("Alder", 48.5, 11.5)
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sites_filter": {"Zustnd": "x"}}, "has no column 'Zustnd'; did you mean 'Zustand'?"),
        (
            {"sites_filter": {"Zustand": "x"}},
            "no row has Zustand = x; the values are 'In Betrieb', 'geplant'",
        ),
        ({"sites_columns": COLUMNS | {"latitude": 9}}, "has no column 9; its columns are 1 to 5"),
        (
            {"sites_columns": {"height": 1}},
            "ground.sites_columns.height: must be 'name', 'latitude' or",
        ),
        ({"gateways_filter": {"a": 1}}, "ground.gateways_filter: needs a gateways_file"),
    ],
)
def test_a_wrong_choice_of_columns_or_rows_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        sites_in(tmp_path, TABLE, **{"sites_columns": COLUMNS, **keys})


@pytest.mark.parametrize(
    ("row", "warning"),
    [
        ("#Birch,40.5,-3.5", "since they start with #: lines 3"),
        ("Nowhereville,,", r"no latitude and longitude, so skipped: line 3 \(Nowhereville\)"),
        ("alder,48.5,11.5", "skipped 1 rows that repeat"),
    ],
)
def test_a_skipped_row_gets_a_warning(tmp_path, row, warning):
    with pytest.warns(InputWarning, match=warning):
        assert len(sites_in(tmp_path, f"name,lat,lon\nAlder,48.5,11.5\n{row}")) == 1


@pytest.mark.parametrize(("kind", "count"), [("gateway", 214), ("pop", 35)])
def test_starlinks_operational_stations(public_data, kind, count):
    ground = {
        "gateways_file": str(public_data / "ground/starlink_stations.json"),
        "gateways_filter": {"status": "operational", "type": kind},
    }
    assert len(scenario(ground=ground).places("gateways")) == count
