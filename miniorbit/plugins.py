"""What a plug-in imports: a user's own rule for handovers, controllers or links.

docs/plugins.md explains how to write one.
"""

from miniorbit.ground._handover_rules import Candidates, HandoverRule
from miniorbit.space._link_rules import LinkRule, Links, Shell
from miniorbit.space._placement import Cluster, PlacementRule

__all__ = ["Candidates", "Cluster", "HandoverRule", "LinkRule", "Links", "PlacementRule", "Shell"]
