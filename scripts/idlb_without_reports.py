"""IDLB with its load reports switched off, to show what they are worth. paper.py runs it."""

from miniorbit.routing.idlb import PublishedIdlb


class IdlbWithoutReports(PublishedIdlb):
    monitors = "nothing"
