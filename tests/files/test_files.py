"""Ground sites and traffic, as people save them."""

import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import scenario

from miniorbit import InputError
from miniorbit.files.demands import read_demands
from miniorbit.files.places import read_places
from miniorbit.topology.topo import host_names
from miniorbit.world import World

CLEAN = "name,latitude,longitude\nBerlin,52.5,13.4\nSão Paulo,-23.55,-46.6\n"
PLACES = [("Berlin", 52.5, 13.4), ("São Paulo", -23.55, -46.6)]
GEOJSON = {
    "type": "FeatureCollection",
    "features": [
        {"geometry": {"type": "Point", "coordinates": [east, north]}, "properties": {"Name": name}}
        for name, north, east in PLACES
    ],
}
MARKS = "".join(
    f"<Placemark><name>{name}</name>"
    f"<Point><coordinates> {east},{north},0</coordinates></Point></Placemark>"
    for name, north, east in PLACES
)
SAVED_AS = {
    "clean": CLEAN.encode(),
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows": CLEAN.encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title and blanks": f"My sites, 2026\n\n{CLEAN.replace('latitude', ' LAT ')},,\n\n".encode(),
    "no header": CLEAN.partition("\n")[2].encode(),
    "hypatia": "0,Berlin,52.5,13.4,0\n1,São Paulo,-23.55,-46.6,0\n".encode(),
    "other order": "Lng,Lat,City\n13.4,52.5,Berlin\n-46.6,-23.55,São Paulo\n".encode(),
    "letters": "name,lat,lon\nBerlin,52.5N,E13.4\nSão Paulo,23°33'S,46° 36' 0 w\n".encode(),
    "geojson": json.dumps(GEOJSON).encode(),
    "kml": f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{MARKS}</Document></kml>'.encode(),
}


def saved(tmp_path, content):
    (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "file"


@pytest.mark.filterwarnings("ignore:.*(code page was guessed|has no header|ignored the column)")
@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_gives_the_same_sites(tmp_path, form):
    places = read_places(saved(tmp_path, SAVED_AS[form]))
    assert [(name, round(north, 9), round(east, 9)) for name, north, east in places] == PLACES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Tokyo,139.7,35.7", "line 4: latitude 139.7 is not within ±90; latitude and lon"),
        (CLEAN + "Rome,12.5,41.9", "line 4: Rome is at 41.9, 12.5; latitude and longitude are swa"),
        (CLEAN + "x,10E,20N", "line 4: latitude '10E' has E"),
        (CLEAN + "x,1,5,2,5", "line 4: has 5 cells, not 3"),
        (CLEAN + "x,nan,2", "line 4: latitude 'nan' is not in degrees"),
        (CLEAN + "x,1", "line 4: no longitude"),
        ("Berlin,52,5,13,4", "line 1: cannot tell which cells"),
        (b"name,lat,lon\n\xcc\xee\xf1\xea\xe2\xe0,55,37", "line 2: is not UTF-8 or Windows-1252"),
        ("Berlin\nAtlantis City", "line 2: no city 'Atlantis City' is known"),
        ('{"features": [{"geometry": {"type": "Polygon"}}]}', "feature 1: is not a GeoJSON Point"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><kml/>', "declares XML entities"),
        ("", "has no places"),
        pytest.param("a,1,2\n" * 300_000, "more than the limit of 100,000", id="huge"),
    ],
)
def test_a_wrong_list_is_refused_with_line_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_places(saved(tmp_path, content))


def test_another_code_page_can_be_named(tmp_path):
    file = saved(tmp_path, "Łódź,51.8,19.5".encode("cp1250"))
    assert read_places(file, "cp1250")[0].name == "Łódź"


def test_cities_are_found_by_name(tmp_path):
    places = read_places(saved(tmp_path, "city\nsao paulo\nValencia, ES\nMünchen\n"))
    assert [(round(north), round(east)) for _, north, east in places] == [
        (-24, -47),
        (39, 0),
        (48, 12),
    ]


@pytest.mark.filterwarnings("ignore::miniorbit.InputWarning")
@given(st.text(alphabet='aN1.,;-\t\n"°e{<[ ', max_size=40))
def test_nothing_in_a_file_causes_a_traceback(tmp_path, text):
    for reader in (read_places, read_demands):
        for head in ("name,lat,lon\n", "from,to,start,duration,rate\n"):
            try:
                assert reader(saved(tmp_path, head + text + ",1"))
            except InputError as error:
                assert str(tmp_path) in str(error)


@pytest.mark.filterwarnings("ignore:.*(has no header|ignored the column)")
def test_the_public_lists_load(public_data):
    names = ("hypatia_top_100.txt", "leocraft_top_100.csv", "brahe_aws.json")
    lists = {name: read_places(public_data / "ground" / name) for name in names}
    assert lists["hypatia_top_100.txt"] == lists["leocraft_top_100.csv"]
    assert (len(lists["hypatia_top_100.txt"]), len(lists["brahe_aws.json"])) == (100, 12)
    assert lists["brahe_aws.json"][0] == ("Alaska", 71.29, -149.9)


def test_names_reach_no_shell_as_they_are(tmp_path):
    names = '"$(reboot); x",1,1\nsat0,2,2\n東京,3,3\nSão Paulo,4,4\nsao-paulo,5,5\n'
    world = World(scenario(ground={"sites_file": str(saved(tmp_path, names))}))
    assert list(host_names(world, range(5)).values()) == [
        "rebootx",
        "site1",
        "site2",
        "saopaulo",
        "site4",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "source,destination,start,duration,rate\ntokyo,london,1.5,60,0.5",
        "Tokyo;London;1,5;60;0,5",
        "Rate (kbit/s)\tFrom\tTo\tStart [s]\tDuration (min)\n500\ttokyo\tlondon\t1.5\t1",
        "src,dst,start_s,duration_s,rate\ntokyo,london,1500 ms,60 s,500 kbps",
    ],
)
def test_traffic_comes_from_a_table(tmp_path, text):
    world = World(
        scenario(
            duration_s=99,
            ground={"gateways": 10},
            traffic={"sessions_file": str(saved(tmp_path, text))},
        )
    )
    plan = world.sessions
    assert [world.terminals.names[n[0]] for n in (plan.source, plan.destination)] == [
        "tokyo",
        "london",
    ]
    assert (plan.start_s[0], plan.end_s[0], plan.interval_s[0]) == pytest.approx((1.5, 61.5, 0.024))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("tokio,london,0,1,1", "line 2: no site or gateway 'tokio'; did you mean 'tokyo'?"),
        ("tokyo,london,-1,1,1", "line 2: start '-1' is not within"),
        ('tokyo,london,0,"1,200",1', "line 2: duration '1,200' may have a thousands' separator"),
        ("tokyo,london,0,1,5 MB/s", "line 2: rate '5 MB/s' is not a number of Mbit/s"),
    ],
)
def test_wrong_traffic_is_refused_with_line_and_cause(tmp_path, row, message):
    file = saved(tmp_path, f"source,destination,start,duration,rate\n{row}")
    with pytest.raises(InputError, match=re.escape(message)):
        scenario(ground={"gateways": 10}, traffic={"sessions_file": str(file)})
