"""The live view shows what the user did and what was lost, and its controls do what they say."""

import re
import signal
import socket

import pytest
from bench import small
from playwright.sync_api import expect
from relays import bent_pipe
from support import sites, table
from watching import PATIENCE_MS, browser_page, until, watched

import miniorbit

TOWNS = {f"town{n}": (48 + n / 10, 2) for n in range(8)}
PLACES = sites(paris=(48.9, 2.4), tokyo=(35.7, 139.7), lima=(-12, -77), cairo=(30, 31), **TOWNS)
STILL = {"motion.orbit_speed": 0, "ground.sites": PLACES}
SLOW_POLICY = '''
import os
import time

from miniorbit.routing.simple_policies.spf import Spf


class Slow(Spf):
    """Keeps the run from ending, at any pace, until the test has made a file."""

    def on_tick(self, event, now):
        time.sleep(0 if os.path.exists({gate!r}) else 0.3)
        return super().on_tick(event, now)
'''


@pytest.fixture(scope="module")
def context():
    expect.set_options(timeout=PATIENCE_MS)
    with browser_page() as page:
        page.context.set_default_timeout(PATIENCE_MS)
        yield page.context
        assert page.faults == []
    expect.set_options(timeout=None)


@pytest.fixture
def tab(context):
    """Opens an address in a new tab, which is closed after the test."""
    opened = []

    def open_tab(url):
        opened.append(context.new_page())
        opened[-1].goto(url)
        return opened[-1]

    yield open_tab
    for page in opened:
        page.close()


def choose_ends(page, source, destination, seconds=3600):
    page.select_option("#source", label=source)
    page.select_option("#destination", label=destination)
    page.fill("#seconds", str(seconds))


def ping(page, source, destination, seconds=3600):
    choose_ends(page, source, destination, seconds)
    page.click("#ping")
    expect(page.locator("#path b")).to_contain_text(f"{source} to {destination}")


class TestOneRun:
    """Six flows run all the time, and a seventh, the largest, has ended. Town 7 loses packets."""

    @pytest.fixture(scope="class")
    @classmethod
    def run(cls, tmp_path_factory):
        flow = {"source": "tokyo", "protocol": "udp", "rate_mbps": 0.1}
        flows = [flow | {"destination": f"town{n}"} for n in range(6)]
        flows.append(flow | {"destination": "town6", "rate_mbps": 8, "duration_s": 3})
        traffic = {
            "traffic.flows": flows,
            "traffic.pings": [{"source": "town7", "destination": "tokyo"}],
        }
        lossy = [{"host": "town7", "direction": "up", "loss": 0.7}]
        settings = small(duration_s=20_000, link_changes=lossy, **STILL, **traffic)
        folder = tmp_path_factory.mktemp("page")
        with watched(folder, "simulate", settings, "--app=spf", "--pace=5") as run:
            yield run

    @pytest.fixture(scope="class")
    @classmethod
    def page(cls, run, context):
        with context.new_page() as page:
            page.goto(run.url)
            page.wait_for_selector("#path .scissors")
            yield page
            run.request(f"done?page={page.evaluate('PAGE')}")

    @staticmethod
    def done_since(run, known):
        """The actions after the first `known`, once the run has answered one more request."""
        run.act("pace", pace=5)
        return [row["action"] for row in table(run.folder, "actions")[known:-1]]

    @staticmethod
    def actions_so_far(run):
        run.act("pace", pace=5)
        return len(table(run.folder, "actions"))

    def test_enter_in_the_rate_starts_a_flow_which_the_chart_shows(self, run, page):
        until(page, "state.time > 8")
        known = self.actions_so_far(run)
        choose_ends(page, "lima", "cairo")
        page.fill("#rate", "0.01")
        page.press("#rate", "Enter")
        legend = page.locator("#throughput .legend")
        expect(legend).to_contain_text("to cairo")
        assert self.done_since(run, known) == ["iperf"]
        expect(legend).not_to_contain_text("to town6")
        expect(page.locator("#throughput-note")).to_contain_text(
            re.compile("Left out: to town[0-5]")
        )

    def test_a_double_click_acts_once(self, run, page):
        known = self.actions_so_far(run)
        choose_ends(page, "cairo", "paris", seconds=1)
        page.dblclick("#iperf", delay=100)
        expect(page.locator("#path b")).to_contain_text("cairo to paris")
        assert self.done_since(run, known) == ["iperf"]

    def test_the_path_list_keeps_the_focus_and_still_gains_new_pairs(self, run, page):
        page.select_option("#flow", index=1)
        page.focus("#flow")
        names = page.locator("#flow option").all_inner_texts()
        for name in names[2:5]:
            page.keyboard.press("ArrowDown")
            expect(page.locator("#path b")).to_contain_text(name)
        run.act("ping", source=4, destination=5, duration_s=3600)
        expect(page.locator("#flow")).to_contain_text("town0 to town1")
        expect(page.locator("#flow")).to_be_focused()

    def test_a_path_goes_when_its_traffic_has_ended(self, page):
        ping(page, "paris", "lima", seconds=2)
        until(
            page, "state.charts.rtt.find(series => series.name == 'paris to lima')?.y.some(Boolean)"
        )
        expect(page.locator("#path")).to_contain_text("This pair has no traffic now.")
        assert page.evaluate("sky.path.stops") is None

    def test_the_scissors_keep_the_focus_and_a_broken_path_goes(self, run, page):
        ping(page, "lima", "paris")
        page.locator("#path .scissors").first.focus()
        start, cut = page.evaluate("sky.path.stops[0]"), []
        for _ in set(run.get("world")["neighbours"][4 * start :][:4]) - {-1}:
            expect(page.locator("#path .scissors").first).to_be_focused()
            cut.append(page.evaluate("document.activeElement.title"))
            page.keyboard.press("Enter")
            page.wait_for_selector(f"[title='{cut[-1]}']", state="detached")
        expect(page.locator("#path")).to_contain_text("last path is broken")
        assert page.evaluate("sky.path.stops") is None
        for left in reversed(range(len(cut))):
            page.locator("#broken button").first.click()
            expect(page.locator("#broken button")).to_have_count(left)
        page.wait_for_selector("#path .scissors")

    def test_lost_pings_are_marked_all_across_the_chart(self, page):
        until(page, "$('rtt').layout?.xaxis.range[1] > 30")
        marks, (from_s, until_s) = page.evaluate(
            "[$('rtt').data.find(trace => trace.name == 'lost').x, $('rtt').layout.xaxis.range]"
        )
        assert {int(5 * (at_s - from_s) / (until_s - from_s)) for at_s in marks} >= {0, 1, 2, 3, 4}
        said = re.search(r"town7 to tokyo lost (\S+) of ([\d,]+)", page.inner_text("#rtt-note"))
        lost, sent = (int(number.replace(",", "")) for number in said.groups())
        assert lost / sent == pytest.approx(0.7, abs=0.1)

    def test_one_rule_is_singular(self, page):
        facts = "{...await ask('satellite/0'), ruleCount: 1}"
        text = f"async () => sky.inspector.satellite({facts}).map(part => part.textContent).join()"
        assert "Its flow table has 1 rule. " in page.evaluate(text)


def test_a_comparison_keeps_the_choices_and_every_tab_gets_its_report(tmp_path, tab):
    (policy := tmp_path / "slow.py").write_text(SLOW_POLICY.format(gate=str(tmp_path / "gate")))
    first_ping = {"source": "paris", "destination": "tokyo", "duration_s": 1}
    settings = small(duration_s=400, **STILL, **{"traffic.pings": [first_ping]})
    flags = "--engine=simulate", f"--apps=spf,{policy}", "--pace=2"
    with watched(tmp_path, "compare", settings, *flags) as run:
        page = tab(run.url)
        expect(page.locator("#notice")).to_contain_text("The scenario's traffic ended at 1 s")
        ping(page, "lima", "cairo")
        until(page, "state.charts.rtt.at(-1)?.y.length > 10 && sky.path.stops")
        scissors = page.locator("#path .scissors").first
        link = scissors.get_attribute("title").split()[-1]
        scissors.click()
        page.wait_for_selector(f"[title='Cut link {link}']", state="detached")
        page.wait_for_selector("#path .scissors")
        page.select_option("#pace", label="fastest")

        until(page, "state.run == 2")
        expect(page.locator("#path b")).to_contain_text("lima to cairo")
        assert page.locator("#source option:checked").inner_text() == "lima"
        ping(page, "tokyo", "paris")
        other = tab(run.url)
        other.wait_for_selector("#path b")
        (tmp_path / "gate").touch()
        for each in (page, other):
            each.wait_for_selector("#open-report")
        assert run.process.wait(60) == 0
    page.wait_for_selector("body[data-kept=true]")
    page.reload()
    expect(page.locator("#banner")).to_contain_text(str(run.folder / "report.html"))
    with page.context.expect_page() as opened:
        page.click("#open-report")
    with opened.value as report:
        report.wait_for_selector("#atlas[data-ready]")
        charted = report.evaluate("charts.filter(c => c.pair).map(c => [c.title, c.data[0].name])")
        assert "Longest recovery from a failure" in report.inner_text("#comparison")
    assert charted == [
        ["Round trip: paris to tokyo", "spf"],
        ["Round trip: lima to cairo", "spf"],
        ["Round trip: tokyo to paris", "slow"],
    ]

    earlier = miniorbit.load_run(run.folder / "spf")
    (failure,) = table(earlier.folder, "failures")
    assert set(failure["subject"].split("-")) == set(link.split("-"))
    assert (int(failure["flows_hit"]) > 0, float(failure["recover_s"]) < 1) == (True, True)
    assert table(miniorbit.repeat(earlier.folder, out=tmp_path / "again").folder, "failures") == [
        failure
    ]


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.mark.slow
def test_a_bent_pipe_at_the_printed_address_shows_its_fibre_its_pop_and_a_lost_pair(tmp_path, tab):
    address = "[::]:0" if has_ipv6() else "0.0.0.0:0"
    settings = bent_pipe(3000, motion={"orbit_speed": 0})
    with watched(tmp_path, "simulate", settings, "--app=spf", "--live-address", address) as run:
        page = tab(run.url)
        way = r"\[dish\]\s*\d+\s*\[gateway near\]\s*fibre\s*\[PoP pop\]"
        expect(page.locator("#path")).to_contain_text(re.compile(f"dish to pop, no hop.*{way}"))
        colour = """() => {
            sky.isStale = true, sky.animate(performance.now());
            const { x, y } = sky.map.projection.point(sky.groundPlace(chosenPair[1]));
            return `rgb(${sky.map.pen.getImageData(x, y, 1, 1).data.slice(0, 3).join(", ")})`;
        }"""
        expect(page.locator("#fibre")).to_have_css("color", page.evaluate(colour))
        page.select_option("#flow", label="ship to pop")
        expect(page.locator("#path")).to_contain_text("no packet has been seen to arrive")
        run.process.send_signal(signal.SIGINT)
        expect(page.locator("#banner")).to_contain_text("stopped early: interrupted")
        run.process.wait(60)
