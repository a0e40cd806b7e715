"""The report, in a real browser without a network."""

import pytest
from support import scenario, sites
from watching import browser_page

import miniorbit

HOSTILE = "</script><script>window.hacked=1</script><img src=x onerror='hacked=1'>"


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    flows = [
        {"source": source, "destination": "tokyo", "protocol": "udp", "rate_mbps": 6}
        for source in ("berlin", HOSTILE)
    ]
    settings = scenario(
        "demo",
        stop_s=12,
        failures=[{"at_s": 5, "satellite": 3}],
        ground={"sites": sites(berlin=(52.5, 13.4), **{HOSTILE: (49, 2)})},
        traffic={"flows": flows},
    )
    return miniorbit.compare(settings, engine="simulate", out=tmp_path_factory.mktemp("report"))


@pytest.fixture(scope="module")
def page(runs):
    with browser_page(offline=True) as page:
        page.goto((runs[0].folder.parent / "report.html").as_uri())
        page.wait_for_selector("#atlas[data-ready]")
        yield page


def test_the_numbers_are_those_of_the_summaries(page, runs):
    assert "Packets sent" not in page.inner_text("#comparison")
    page.check("#all-figures")
    rows = {
        row.split("\t")[0]: row.split("\t")[1:]
        for row in page.inner_text("#comparison").split("\n")
    }
    summaries = [run.summary for run in runs]
    assert rows["Packets sent"] == [f"{s['packets_sent']:,}" for s in summaries]
    assert rows["Latency, mean"] == [f"{s['latency_ms']['mean']:.1f} ms" for s in summaries]
    shown = [float(cell.rstrip("%")) / 100 for cell in rows["Packets dropped"]]
    assert shown == pytest.approx([s["drop_rate"] for s in summaries], abs=5e-5)
    assert rows["Packets dropped"][0] in page.inner_text("h1")


def test_the_slider_and_the_flow_show_the_path_that_was_taken(page, runs):
    pictures = set()
    page.select_option("#flow", index=2)
    for view, frame in (("flat", 10), ("flat", 40), ("globe", 40)):
        page.select_option("#view", view)
        page.fill("#time", str(frame))
        pictures.add(page.evaluate("document.querySelector('canvas').toDataURL()"))
        for run, caption in zip(
            runs, page.locator("#maps figcaption").all_inner_texts(), strict=True
        ):
            paths, time_s = run.tables["paths"], (frame + 0.5) / 4
            taken = [
                p
                for t, s, p in zip(paths["time_s"], paths["source"], paths["path"], strict=True)
                if s == 1 and t <= time_s
            ][-1]
            assert f"{taken.count(' ')} hops: satellites {' '.join(taken.split()[:5])}" in caption
    assert len(pictures) == 3
    page.click("#play")
    page.wait_for_function("document.getElementById('time').value != 40")
    page.click("#play")
    assert page.faults == []


def test_every_chart_draws_and_saves_as_svg_and_names_stay_text(page):
    shown = []
    for pair in range(2):
        page.select_option("#pair", index=pair)
        shown.append(
            page.locator("#pair-charts figure:visible").evaluate_all("f => f.map(f => f.id)")
        )
        for figure in page.locator(".charts figure:visible").all():
            figure.scroll_into_view_if_needed()
            figure.locator(".main-svg").first.wait_for()
    assert shown == [["chart-ping0", "chart-flow0"], ["chart-flow1"]]
    assert page.locator("#chart-drop_rate").count() == 0  # only a sweep has a load to vary
    with page.expect_download() as download:
        page.click("#chart-latency button")
    assert "Latency (ms)" in download.value.path().read_text()
    assert HOSTILE in page.inner_text("#chart-flow1 h2")
    assert HOSTILE in page.inner_text("#flow")
    assert page.evaluate("window.hacked") is None
    assert page.faults == []


def test_only_a_report_is_overwritten(runs, tmp_path):
    (tmp_path / "mine.html").write_text("precious")
    with pytest.raises(miniorbit.InputError, match="exists and is not a report"):
        miniorbit.write_report(runs, tmp_path / "mine.html")
    assert (tmp_path / "mine.html").read_text() == "precious"
