"""The live view in a real browser."""

import pytest
from bench import FLAGS, still_route
from playwright.sync_api import expect
from support import scenario, sites
from watching import PATIENCE_MS, browser_page, until, watched

import miniorbit

HOSTILE = "<img src=x onerror='hacked=1'><b>&amp;"
PACKET_CELLS = "$('rules').querySelectorAll('td:nth-child(3)')"
RECEIVED_MBPS = "state.charts.throughput.find(series => series.name == 'to fairbanks')?.y"


def shown_path(page):
    return page.locator("#path button:not(.scissors)").all_inner_texts()


@pytest.mark.emulator
def test_a_cut_from_the_page_changes_the_path_of_a_real_ping(tmp_path):
    # The clock does not wait for a browser. At this speed the first handover comes after 90 s.
    route = miniorbit.load_scenario(still_route(1), {"motion.orbit_speed": 2})
    with browser_page() as page, watched(tmp_path, "emulate", route, "--cli", *FLAGS) as run:
        page.set_default_timeout(PATIENCE_MS)
        page.goto(run.url)
        page.fill("#seconds", "600")
        page.click("#ping")
        page.wait_for_selector("#path .scissors")
        before, place = shown_path(page), page.evaluate("sky.map.points[0].lat")
        until(page, f"Math.abs(sky.map.points[0].lat - {place}) > 0.5")

        page.click(f"#path button:text-is('{before[1]}')")
        page.wait_for_selector("#rules td")
        counted = f"Math.max(...[...{PACKET_CELLS}].map(cell => +cell.innerText))"
        until(page, f"{counted} > {page.evaluate(counted)} + 5")
        assert "output:" in page.inner_text("#rules")

        page.click(f"[title='Cut link {before[1]}-{before[2]}']")
        page.wait_for_selector(f"[title='Cut link {before[1]}-{before[2]}']", state="detached")
        page.wait_for_selector("#path .scissors")
        after, cut_s = shown_path(page), page.evaluate("state.time")
        assert (after[0], after[-1]) == (before[0], before[-1])
        page.reload()
        answered = (
            f"state?.charts.rtt[0].y.filter((y, n) => y && state.charts.rtt[0].x[n] > {cut_s})"
        )
        until(page, f"{answered}.length > 10")
        assert "oslo to fairbanks rerouted" in page.inner_text("#events")

        page.click("#pause")
        until(page, "state.paused && sky.degreesAhead == 0")
        page.select_option("#protocol", "tcp")
        page.fill("#seconds", "2")
        page.fill("#rate", "1")
        page.click("#iperf")
        until(page, f"{RECEIVED_MBPS}?.some(y => y > 0.5)")
        until(page, f"{RECEIVED_MBPS}.at(-1) < 0.1")
        run.process.stdin.write(b"exit\n")
        run.process.stdin.flush()
        with page.context.expect_page() as opened:
            page.click("#open-report")
        opened.value.wait_for_selector("#atlas[data-ready]")
        assert "The run has ended" in page.inner_text("#banner")
        assert (run.process.wait(), page.faults) == (0, [])
    ended = miniorbit.load_run(run.folder)
    assert ended.tables["actions"]["action"] == ["ping", "cut", "pause", "iperf"]
    assert ended.summary["failures"]["longest_recover_s"] is not None
    assert ended.summary["iperf"]["tcp_mbps"] == pytest.approx(1, rel=0.3)
    assert ended.summary["ping"]["loss_rate"] < 0.1


@pytest.mark.slow
def test_a_comparison_goes_from_app_to_app_and_names_stay_text(tmp_path):
    flow = {"source": "tokyo", "destination": HOSTILE, "protocol": "udp", "rate_mbps": 1}
    settings = scenario(
        "demo",
        duration_s=200,
        ground={"sites": sites(**{HOSTILE: (49, 2)})},
        traffic={"flows": [flow], "pings": []},
    )
    with (
        watched(tmp_path, "compare", settings, "--engine", "simulate") as run,
        browser_page() as page,
    ):
        page.set_default_timeout(2 * PATIENCE_MS)
        page.goto(run.url)
        page.wait_for_selector("#path .scissors")
        page.click("#pause")
        until(page, "state.paused && sky.map.tags.length && $('throughput').data?.length")
        assert page.inner_text("h1") == "idlb on 72 simulated satellites"
        assert HOSTILE in page.inner_text("#path")
        assert HOSTILE in page.text_content("#throughput .legend")
        page.click(
            "#map",
            position=page.evaluate(
                "sky.map.tags.map(({x, y}) => ({x, y})).find(p => p.x > 20 && p.x < 500)"
            ),
        )
        expect(page.locator("#directions")).to_contain_text("its own areas")
        page.click(
            "#map",
            position=page.evaluate("(({x, y}) => ({x, y}))(sky.map.points[sky.path.stops[0]])"),
        )
        expect(page.locator("#details h2")).to_contain_text(f"Satellite {shown_path(page)[0]}")
        page.select_option("#pace", label="fastest")
        page.click("#pause")
        page.wait_for_selector("#open-report")
        assert page.inner_text("h1") == "spf on 72 simulated satellites"
        assert str(run.folder / "report.html") in page.inner_text("#banner")
        assert (page.evaluate("window.hacked"), page.faults, run.process.wait()) == (None, [], 0)
