"""The simulator's time for 1,000 and for 10,000 overlapping changes of one link, in one run."""

import tempfile
import time

import miniorbit

DURATION_S = 20


def seconds_for(count: int) -> float:
    changes = [
        {"link": [0, 1], "at_s": n / count * DURATION_S, "duration_s": 5, "rate_mbps": 1 + n % 7}
        for n in range(count)
    ]
    began = time.process_time()
    settings = {"duration_s": DURATION_S, "link_changes": changes}
    with tempfile.TemporaryDirectory() as out:
        miniorbit.simulate(miniorbit.load_scenario("demo", settings), out=out)
    return time.process_time() - began


if __name__ == "__main__":
    seconds_for(0)  # loads the compiled simulator
    none, few, many = map(seconds_for, (0, 1000, 10_000))
    print(f"No changes: {none:.2f} s. 1,000: {few:.2f} s. 10,000: {many:.2f} s.")
    print(f"The changes alone take {(many - none) / (few - none):.1f} times as long.")
