"""A handover rule: leave a satellite that is low in the sky, as soon as another is clearly higher.

miniorbit simulate demo --set ground.handover=examples/early_handover.py
"""

from miniorbit.plugins import HandoverRule

LOW_DEG = 30
MARGIN_DEG = 5  # without a margin, a terminal could go back and forth


class EarlyHandover(HandoverRule):
    def reconsider(self, links):
        return links.elevation_deg < LOW_DEG

    def choose(self, candidates):
        stays = candidates.satellite == candidates.current
        return candidates.best(candidates.elevation_deg + MARGIN_DEG * stays)
