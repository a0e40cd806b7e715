"""The live view's frame rate, and what an open page costs a run. Needs Chromium.

live_view.py frames [PRESET]                frames a second, beside an empty page's
live_view.py emulate PRESET APP SECONDS     the verdict without a page and with one; needs root
"""

import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from playwright.sync_api import Page, sync_playwright

import miniorbit

COMMAND = [sys.executable, "-m", "miniorbit"]
MEASURE = """async (turns) => {
    const began = performance.now(), drawn = window.sky_frames?.() ?? 0;
    let frames = 0;
    for (; performance.now() < began + 8000; frames++) {
        if (turns) { sky.view.lon += 0.3; sky.view.redraw(); }
        await new Promise(requestAnimationFrame);
    }
    return (window.sky_frames ? window.sky_frames() - drawn : frames) / 8;
}"""


@contextmanager
def browser() -> Iterator[Page]:
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield chromium.new_page(viewport={"width": 1440, "height": 900})


def open_live(page: Page, *words: str) -> subprocess.Popen:
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    run = subprocess.Popen([*COMMAND, *words, "--live"], **pipes)
    page.goto(next(found[1] for line in run.stderr if (found := re.match("Live view: (.*)", line))))
    page.wait_for_selector("#path .scissors", timeout=300_000)
    return run


def frames(scratch: str, preset: str = "p1440") -> None:
    with browser() as page:
        most = page.evaluate(MEASURE, False)
        run = open_live(
            page,
            "simulate",
            preset,
            "--pace",
            "30",
            "--set",
            "stop_s=7200",
            "--set",
            "duration_s=7200",
            "--out",
            f"{scratch}/run",
        )
        page.wait_for_timeout(3000)
        page.evaluate("void (window.sky_frames = () => sky.frames)")
        for view in ("flat", "globe"):
            page.select_option("#view", view)
            rate = page.evaluate(MEASURE, True)
            print(f"{view}, dragged: {rate:.0f} frames a second; an empty page has {most:.0f}")
        run.send_signal(signal.SIGINT)
        run.communicate()


def emulate(scratch: str, preset: str, app: str, seconds: str) -> None:
    words = ["emulate", preset, "--app", app, "--duration", seconds, "--out"]
    subprocess.run([*COMMAND, *words, f"{scratch}/without"], capture_output=True, check=False)
    with browser() as page:
        run = open_live(page, *words, f"{scratch}/with")
        page.locator("#path button:not(.scissors)").first.click()
        page.wait_for_selector("#open-report", timeout=0)
        run.communicate()
    for name in ("without", "with"):
        verdict = miniorbit.load_run(f"{scratch}/{name}").summary["fidelity"]
        lag_ms, late_ms = (verdict[key]["p99"] for key in ("control_lag_ms", "packet_lateness_ms"))
        print(
            f"{name} a page: {verdict['verdict']}; at the 99th percentile,",
            f"control lag {lag_ms:.0f} ms and packets {late_ms:.1f} ms late",
            *verdict["reasons"],
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        {"frames": frames, "emulate": emulate}[sys.argv[1]](folder, *sys.argv[2:])
