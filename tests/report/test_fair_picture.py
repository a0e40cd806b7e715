"""The report leads with the whole result, and hides no loss. All of it is read in a browser."""

import itertools
import re
from statistics import fmean

import pytest
from bench import small
from relays import bent_pipe
from support import scenario, sites
from watching import browser_page

import miniorbit
from miniorbit.report import _labels
from miniorbit.scenario import Scenario

UDP = {"source": "paris", "destination": "tokyo", "protocol": "udp", "rate_mbps": 2}
PING = {"source": "paris", "destination": "tokyo"}


@pytest.fixture(scope="module")
def page():
    with browser_page(offline=True) as page:
        yield page
        assert page.faults == []


def show(page, runs, folder):
    page.goto(miniorbit.write_report(runs, folder / "report.html").as_uri())
    page.wait_for_selector("#atlas[data-ready]")


def drawn(page, name):
    """Waits until a chart has been drawn, and returns its figure and its traces by name."""
    figure = page.locator(f"#chart-{name}")
    figure.scroll_into_view_if_needed()
    figure.locator(".xtitle").wait_for()
    traces = figure.locator(".plot").first.evaluate("plot => plot.data")
    return figure, {trace["name"]: trace for trace in traces}


def caption_at(page, time_s):
    page.fill("#time", str(int(4 * time_s)))  # a short run has four snapshots a second
    return page.inner_text("#maps figcaption .note")


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """Runs by app, link rate and seed. The flow overloads the links of under 2 Mbit/s."""
    base = {"duration_s": 3, "traffic.flows": [UDP], "motion.start_jitter_s": 9000}
    return {
        (app, mbps, seed): miniorbit.simulate(
            small(**base, **{"links.isl_mbps": mbps, "seed": seed}),
            app,
            out=tmp_path_factory.mktemp("swept"),
        )
        for app, mbps, seed in itertools.product(("spf", "minhop"), (0.5, 1, 10, 20), (1, 2))
    }


def mean_dropped(swept, app, mbps):
    return f"{fmean(swept[app, mbps, seed].summary['drop_rate'] for seed in (1, 2)):.2%}"


def test_a_sweep_leads_with_the_means_at_every_value(page, swept, tmp_path):
    show(page, [run for (_, mbps, _), run in swept.items() if mbps in (1, 20)], tmp_path)
    low, high, _ = page.inner_text("h1").split(". ")
    assert low.startswith("With ISL rate = 1 Mbit/s, ")
    for app in ("spf", "minhop"):
        assert re.search(f"{app} (dropped )?{mean_dropped(swept, app, 1)}", low)
    assert high == "With ISL rate = 20 Mbit/s, spf and minhop dropped no packets"
    parts = ("#sweep", "#chart-drop_rate", "#one-run", "#comparison", "#atlas")
    tops = [page.locator(part).bounding_box()["y"] for part in parts]
    assert tops == sorted(tops)
    assert "seed 1, with ISL rate = 1 Mbit/s" in page.inner_text("#one-run + p")
    for name, title in (("drop_rate", "Packets dropped (%)"), ("latency_ms_mean", "latency (ms)")):
        figure, _ = drawn(page, name)
        assert figure.locator(".xtitle").text_content() == "ISL rate (Mbit/s)"
        assert title in figure.locator(".ytitle").text_content()
    assert "100%" in page.locator("#chart-drop_rate .ytick").all_text_contents()


def judged(run, verdict):
    """The same run, as if it had been emulated with this verdict."""
    reasons = [] if verdict == "kept up" else ["a stall"]
    fidelity = {"verdict": verdict, "reasons": reasons, "suggested_slowdown": None}
    return type(run)(run.folder, run.summary | {"engine": "emulate", "fidelity": fidelity})


def test_a_long_sweep_gives_the_range_the_worst_value_and_the_verdicts(page, swept, tmp_path):
    late = ("minhop", 10, 2)
    runs = [judged(run, "fell behind" if key == late else "kept up") for key, run in swept.items()]
    show(page, runs, tmp_path)
    assert "minhop\t10\t1 of 2\t1 kept up, 1 fell behind" in page.inner_text("#sweep")
    assert "minhop (ISL rate = 10 Mbit/s, seed 2): the machine" in page.inner_text("#warnings")
    whole, worst, _ = page.inner_text("h1").split(". ")
    assert f"0.00% to {mean_dropped(swept, 'spf', 0.5)}" in whole
    assert worst.startswith("With ISL rate = 0.5 Mbit/s, ")


def test_a_key_in_a_list_is_an_axis_of_its_own(page, tmp_path):
    runs = [
        miniorbit.simulate(
            small(duration_s=1, **{"traffic.flows": [UDP | {"rate_mbps": mbps}]}),
            "spf",
            out=tmp_path / str(mbps),
        )
        for mbps in (1, 3)
    ]
    show(page, runs, tmp_path)
    figure, traces = drawn(page, "latency_ms_mean")
    assert figure.locator(".xtitle").text_content() == "Rate of flow 0 (Mbit/s)"
    assert traces["spf"]["x"] == [1, 3]


def test_every_key_has_a_heading_in_words_with_its_unit():
    tables = {name: value for name, value in Scenario().model_dump().items() if type(value) is dict}
    units = {"mbps": "Mbit/s", "ms": "ms", "s": "s", "deg": "degrees", "km": "km"}
    for key in (f"{table}.{name}" for table, keys in tables.items() for name in keys):
        heading = _labels.heading(key)
        assert not re.search(r"[_.]", heading)
        assert heading.endswith(f"{units.get(key.rpartition('_')[2], '')})") or (
            key.rpartition("_")[2] not in units
        )


def test_every_lost_ping_is_marked_and_counted_beside_the_round_trip(page, tmp_path):
    lossy = [{"host": "paris", "direction": "up", "loss": 0.7}]
    settings = small(duration_s=30, link_changes=lossy, **{"traffic.pings": [PING]})
    run = miniorbit.simulate(settings, "spf", out=tmp_path / "run")
    pings = run.tables["pings"]
    lost_s = [at for at, rtt in zip(pings["time_s"], pings["rtt_ms"], strict=True) if rtt is None]
    show(page, [run], tmp_path)
    assert f"Pings lost\t{len(lost_s) / len(pings['ping']):.2%}" in page.inner_text("#comparison")
    figure, traces = drawn(page, "ping0")
    assert (len(lost_s) > 150, traces["lost under spf"]["x"]) == (True, lost_s)
    assert f"spf lost {len(lost_s)} of {len(pings['ping'])} pings" in figure.inner_text()


def test_no_path_is_drawn_while_it_is_broken_or_unused(page, tmp_path):
    """Tokyo's satellite loses its three links from 2 to 4 s, and nothing is sent from 6 to 8 s."""
    cuts = [{"link": [12, far], "at_s": 2, "duration_s": 2} for far in (6, 13, 17)]
    pings = [PING | {"duration_s": 6}, PING | {"start_s": 8}]
    settings = small(duration_s=10, failures=cuts, **{"traffic.pings": pings})
    show(page, [miniorbit.simulate(settings, "spf", out=tmp_path / "run")], tmp_path)
    captions = [caption_at(page, time_s) for time_s in (1, 3, 5.5, 7, 9)]
    assert [caption.endswith(" 12") for caption in captions] == [True, False, True, False, True]
    assert page.locator("#pair-charts h2").evaluate_all(
        "all => all.map(h => h.firstChild.data)"
    ) == [
        "Round trip: Paris to Tokyo",
        "Round trip: Paris to Tokyo (2)",
    ]


def test_pings_without_room_for_a_chart_are_named(page, tmp_path):
    places = {f"town{n}": (48 + n / 10, 2) for n in range(6)}
    pings = [{"source": a, "destination": b} for a, b in itertools.permutations(places, 2)]
    settings = small(duration_s=1, **{"ground.sites": sites(**places), "traffic.pings": pings})
    show(page, [miniorbit.simulate(settings, "spf", out=tmp_path / "run")], tmp_path)
    assert page.locator("#pair-charts figure").count() == 24
    assert "6 more pings: town4 to town5, town5 to town0" in page.inner_text("#left-out")


def test_a_bent_pipe_names_its_fibre_and_pop_and_has_fine_bins(page, tmp_path):
    run = miniorbit.simulate(bent_pipe(10), "spf", out=tmp_path / "run")
    show(page, [run], tmp_path)
    way = r"\[dish\] satellite \d+ \[gateway near\] fibre \[PoP pop\]"
    assert re.fullmatch(f"no hop between satellites: {way}", caption_at(page, 5))
    _, traces = drawn(page, "latency")
    assert sum(share > 0 for share in traces["spf"]["y"]) >= 10
    assert sum(traces["spf"]["y"]) == pytest.approx(100, abs=2)

    page.select_option("#flow", label="ship to pop")  # no gateway is near the ship
    assert caption_at(page, 5) == "no packets of this flow arrive now"
    page.select_option("#pair", label="pop and ship")
    _, traces = drawn(page, "ping1")
    assert (traces["spf"]["x"], len(traces["lost under spf"]["x"])) == ([], 200)


def test_one_hop_is_singular(page, tmp_path):
    places = sites(paris=(48.9, 2.4), tokyo=(80, 90))
    settings = small(duration_s=2, **{"ground.sites": places, "traffic.pings": [PING]})
    show(page, [miniorbit.simulate(settings, "spf", out=tmp_path / "run")], tmp_path)
    assert re.fullmatch(r"1 hop: satellites \d+ \d+", caption_at(page, 1))


def test_the_page_of_shells_draws_its_chart(page, tmp_path):
    miniorbit.describe(scenario(), plot=tmp_path / "shells.html")
    page.goto((tmp_path / "shells.html").as_uri())
    assert "Ascending node" in drawn(page, "shell0")[0].locator(".xtitle").text_content()


def test_the_busiest_queue_is_drawn_with_its_delay_and_its_drops(page, tmp_path):
    settings = scenario(
        small(),
        duration_s=6,
        links={"uplink_mbps": 1.5, "queue": "codel"},
        traffic={"flows": [UDP | {"duration_s": 3}], "pings": [PING]},
    )
    run = miniorbit.simulate(settings, "spf", out=tmp_path / "run")
    show(page, [run], tmp_path)
    delay, drops = (drawn(page, f"queue_{n}")[1]["uplink of sat1"] for n in ("delay_ms", "drops"))
    assert max(delay["y"]) == pytest.approx(max(run.tables["queues"]["delay_ms"]))
    assert delay["y"][-1] == 0  # the flow has ended
    assert sum(drops["y"]) == run.summary["drops"]["aqm"] + run.summary["drops"]["uplink"] > 50
    assert page.locator("#chart-queue_marks").count() == 0
