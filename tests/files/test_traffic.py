"""Traffic tables and matrices, with their units."""

import json
import math

import openpyxl
import pytest
from support import scenario

from miniorbit import InputError, InputWarning
from miniorbit.files.demands import MAX_DEMANDS, read_demands, read_traffic
from miniorbit.world import World


def saved(tmp_path, text):
    (tmp_path / "traffic").write_text(text)
    return tmp_path / "traffic"


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        *(
            ("rate", rate)
            for rate in ("4 Mb/s", "4Mbps", "4 MBit/s", "4000 kbit/sec", "4M", "0.5 Mbyte/s")
        ),
        ("Rate [Gb/s]", "0.004"),
        ("bandwidth_kbps", "4000"),
        ("Mbps", "4"),
        ("demand,unit", "4e6,bit/s"),
    ],
)
def test_every_spelling_of_a_rate_gives_the_same(tmp_path, heading, cells):
    (row,) = read_demands(saved(tmp_path, f"src,dst,start,end (min),{heading}\na,b,30,2,{cells}"))
    assert row[1:] == ("a", "b", 30, 90, pytest.approx(4))


@pytest.mark.parametrize(
    "text",
    [
        "from/to (kbit/s);new_york;b\nnew_york;-;5000\nb;2500;",
        "new_york,b\nnew_york,0,5\nb,2.5,0",
        json.dumps({"new_york_b": 5, "b_new_york": "2500 kbps"}),
        json.dumps({"new_york": {"b": 5}, "b": {"b": 0, "new_york": 2.5}}),
        json.dumps({"nodes": ["new_york", "b"], "matrix": [[0, 5], [2.5, 0]]}),
        json.dumps(
            [
                {"from": "new_york", "to": "b", "rate": 5},
                {"from": "b", "to": "new_york", "rate": 2.5},
            ]
        ),
    ],
)
def test_every_form_of_a_matrix_gives_rates_for_the_whole_run(tmp_path, text):
    rows = read_traffic(saved(tmp_path, text), places={"new_york", "b"}).rows()
    assert [row[1:] for row in rows] == [
        ("new_york", "b", 0, math.inf, 5),
        ("b", "new_york", 0, math.inf, 2.5),
    ]


def test_a_workbook_is_read_with_named_columns_a_filter_and_classes(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["A", "B", "Last (kbps)", "Tag", "QoS"],
        ["tokyo", "london", 500, 1, "EF"],
        ["x", "y", 1, 2, 3],
    ):
        book.active.append(row)
    book.save(tmp_path / "load.xlsx")
    traffic = {
        "sessions_file": str(tmp_path / "load.xlsx"),
        "sessions_columns": {"source": "A", "destination": "B", "rate": "Last (kbps)"},
        "sessions_filter": {"tag": 1},
    }
    plan = World(scenario(ground={"gateways": 10}, traffic=traffic)).sessions
    assert (plan.interval_s.tolist(), plan.qos_class.tolist()) == ([pytest.approx(0.024)], [1])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("from,to,rate,note\na,b,1,x", "ignored the column 'note'"),
        (
            "from,to,rate,protocol\na,b,1,quic",
            "ignored the protocol 'quic'; such a session is sent as UDP",
        ),
        ("from,to,rate\na,b,1\n#b,a,1", "skipped sessions that start with #: lines 3"),
        (",a,b\na,7,1\nb,0,0", "skipped sessions that have the same place at both ends: lines 2"),
    ],
)
def test_what_is_not_used_gets_a_warning(tmp_path, text, warning):
    with pytest.warns(InputWarning, match=warning):
        assert len(read_demands(saved(tmp_path, text))) == 1


def test_a_fault_far_down_a_long_table_names_its_line(tmp_path):
    rows = ["a;b;0,5;1;2"] * 50_000
    rows[44_443] = "a;b;0,5;1;fast"
    with pytest.raises(InputError, match="line 44444: rate 'fast' is not a number"):
        read_demands(saved(tmp_path, "\n".join(rows)))


def test_one_row_past_the_limit_is_refused(tmp_path):
    with pytest.raises(InputError, match="more than the limit of 1,000,000 rows"):
        read_traffic(saved(tmp_path, "from,to,rate\n" + "a,b,1\n" * (MAX_DEMANDS + 1)))
