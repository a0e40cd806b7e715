"""Times the reading of a million rows of traffic, against Python's csv module splitting them."""

import csv
import random
import resource
import tempfile
import time
from pathlib import Path

from miniorbit.files.demands import read_traffic

ROWS = 1_000_000

with tempfile.TemporaryDirectory() as folder:
    file, draw = Path(folder, "sessions.csv"), random.Random(1)
    with file.open("w") as out:
        out.write("source,destination,start,duration,rate\n")
        for _ in range(ROWS):
            a, b = draw.sample(range(200), 2)
            start_s, duration_s, mbps = (draw.uniform(1, most) for most in (3600, 60, 9))
            out.write(f"site{a},site{b},{start_s:.2f},{duration_s:.1f},{mbps:.2f}\n")

    def split():
        with file.open(newline="") as text:
            return sum(1 for _ in csv.reader(text))

    def seconds(work):
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    turns = [(seconds(split), seconds(lambda: read_traffic(file))) for _ in range(3)]
    split_s, read_s = map(min, zip(*turns, strict=True))
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"csv {split_s:.2f} s, miniorbit {read_s:.2f} s: {read_s / split_s:.1f} times as long")
    print(f"peak memory {peak_mb:.0f} MB")
