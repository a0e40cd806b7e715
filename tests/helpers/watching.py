"""Starts a run with a live view, and talks to it as a page or a browser would."""

import http.client
import json
import re
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import pytest
from bench import SLOWDOWN, wait_for
from playwright.sync_api import sync_playwright
from support import COMMAND, cannot_run

PATIENCE_MS = 60_000 * SLOWDOWN


class Watched:
    def __init__(self, process, folder, url):
        self.process, self.folder, self.url = process, folder, url
        _, self.host, self.prefix, _, _ = urlsplit(url)

    def request(self, path, body=None, *, prefix=None, **headers):
        """Returns the status and the body."""
        connection = http.client.HTTPConnection(self.host, timeout=60)
        headers = {"Content-Type": "application/json"} | headers
        method = "GET" if body is None else "POST"
        connection.request(
            method, (prefix or self.prefix) + path, body and json.dumps(body), headers
        )
        response = connection.getresponse()
        answer = response.status, response.read()
        connection.close()
        return answer

    def get(self, path="state"):
        status, body = self.request(path)
        assert status == 200, body
        return json.loads(body)

    def act(self, action, **keys):
        status, body = self.request("action", {"action": action, **keys})
        assert status == 200, body

    def until(self, condition):
        """Returns the first state of the running network that meets the condition."""
        found = []

        def is_met():
            time.sleep(0.05)
            found[:] = [self.get()]
            return found[0]["phase"] == "running" and condition(found[0])

        wait_for(is_met, "the live view's state", 120)
        return found[0]

    def finish(self):
        """Waits for the run's end, and takes the report as a page does."""
        wait_for(lambda: self.get()["phase"] == "ended", "the run's end", 120)
        status, report = self.request("report")
        assert (status, self.process.wait(30)) == (200, 0)
        return report


@contextmanager
def watched(folder, command, settings, *flags):
    """Runs a command with --live. A run that is still going at the end is interrupted."""
    (file := folder / "scenario.toml").write_text(settings.to_toml())
    words = [*COMMAND, command, file, "--out", folder / "run", "--live", *map(str, flags)]
    with (log := folder / "said").open("w") as said:
        process = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=said, stderr=said)
    try:
        wait_for(lambda: "Live view" in log.read_text() or process.poll(), "the address")
        url = re.search(r"Live view: (\S+)", log.read_text())
        assert url, log.read_text()
        yield (run := Watched(process, folder / "run", url[1]))
        if process.poll() is None:
            with suppress(OSError):  # or the server would wait for the test to take the report
                run.request("done")
    finally:
        process.send_signal(signal.SIGINT)
        process.communicate(timeout=120)
    assert not re.search("Traceback|could not read", log.read_text()), log.read_text()


@contextmanager
def browser_page(**options):
    """A page in Chromium. Its `faults` lists errors, and requests to other places than loopback."""
    if not (chromium := shutil.which("chromium")):
        cannot_run("needs chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        context, faults = browser.new_context(**options), []
        own = ("http://127.0.0.1:", "http://[::1]:", "blob:", "data:", "file:")
        context.on("console", lambda said: said.type == "error" and faults.append(said.text))
        context.on("weberror", lambda error: faults.append(error.error))
        context.on("request", lambda asked: asked.url.startswith(own) or faults.append(asked.url))
        page = context.new_page()
        page.faults = faults
        yield page
        browser.close()


def until(page, condition):
    """Polls from outside, because the page's policy forbids code that is made from text."""
    for _ in range(int(PATIENCE_MS / 100)):
        if page.evaluate(condition):
            return
        page.wait_for_timeout(100)
    pytest.fail(f"never true: {condition}")
