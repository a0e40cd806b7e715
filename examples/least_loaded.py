"""A load-aware policy with two parameters. It runs in both engines.

miniorbit sweep demo --apps spf,examples/least_loaded.py --vary policy.alpha=0,50,500 --out study
"""

import random

from miniorbit.routing import SourceRouting


class LeastLoaded(SourceRouting):
    parameters = {"alpha": 500.0, "busy": 0.9}  # a full link costs alpha ms more than an idle one
    shares_loads = "all"

    def on_reports(self, event, now):
        self.record("highest_load", self.loads.by_port.max())
        self.reconsider()

    def choose_path(self, start, end, current):
        alpha, busy = self.parameters["alpha"], self.parameters["busy"]
        # Flows on a busy link move only by chance, or they would all move to the same place.
        if self.can_use(current) and (self.loads.highest(current) < busy or random.random() > 0.2):
            return current
        paths = self.best_paths(start, end, 1, lambda near, far: alpha * self.loads.of(near, far))
        return paths[0] if paths else None
