"""Works out how fast a run is going and how long it still needs, for those who watch it."""

import math
import time
from collections import deque
from collections.abc import Callable

SHORTEST_SPAN_S, LONGEST_SPAN_S = 1, 15


class PaceMeter:
    """Measures a run's pace: the scenario seconds that it has lately done in each real second."""

    def __init__(self, real_time: Callable[[], float] = time.monotonic) -> None:
        self._real_time = real_time
        self._readings: deque[tuple[float, float]] = deque()

    def words(self, done_s: float, total_s: float) -> str:
        """Notes how far the run is, and returns such words as "pace 0.82, 1 min 40 s left".

        They are empty until the run has been seen to move. `total_s` may be infinite.
        """
        now, readings = self._real_time(), self._readings
        if done_s <= 0 or (readings and done_s < readings[-1][1]):  # a run is starting
            readings.clear()
        readings.append((now, done_s))
        while len(readings) > 2 and now - readings[1][0] > LONGEST_SPAN_S:
            readings.popleft()
        then, done_then_s = readings[0]
        if now - then < SHORTEST_SPAN_S or done_s >= total_s:
            return ""
        pace = (done_s - done_then_s) / (now - then)
        words = f"pace {pace:,.0f}" if pace >= 10 else f"pace {pace:.2f}"
        if pace and math.isfinite(total_s):
            words += f", {_span((total_s - done_s) / pace)} left"
        return words


def _span(seconds: float) -> str:
    minutes, rest = divmod(math.ceil(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60:,} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"
