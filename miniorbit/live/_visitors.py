"""Keeps track of the open pages, so that the server stays until each has got the report."""

import time

MOST_PAGES = 100
MOST_PATIENCE = 3  # in multiples of the wait for one silent page
RELOAD_S = 2  # a page that has been left may be back within this time


class Visitors:
    """The pages that have asked for the state, each known by a name that it has made up."""

    def __init__(self) -> None:
        self._heard_at: dict[str, float] = {}
        self._served: set[str] = set()
        self._left: set[str] = set()

    def hear(self, page: str) -> None:
        """Notes that this page is open."""
        if page in self._heard_at or len(self._heard_at) < MOST_PAGES:
            self._heard_at[page] = time.monotonic()
            self._left.discard(page)

    def see_off(self, page: str) -> None:
        """Notes that this page has been closed, or is being reloaded."""
        if page in self._heard_at:
            self._heard_at[page] = time.monotonic()
            self._left.add(page)

    def dismiss(self, page: str) -> None:
        """Notes that this page needs nothing more."""
        if page in self._heard_at:
            self._served.add(page)

    def wait(self, silence_s: float) -> None:
        """Returns when each page needs nothing more, or has been silent for this long."""
        deadline = time.monotonic() + MOST_PATIENCE * silence_s
        while (now := time.monotonic()) < deadline and any(
            page not in self._served
            and now < heard_at + (RELOAD_S if page in self._left else silence_s)
            for page, heard_at in self._heard_at.copy().items()
        ):
            time.sleep(0.05)
