"""The flow-specific interface adjustment of Algorithm 1: single flows get paths of their own.

tracking.py      when the flows are looked at, and how they are followed through handovers
adjustment.py    which flows are moved
path_search.py   the weighted k-shortest paths for one flow
flows.py         the flows that the counters show, and the load that they put on each link
flow_rules.py    the rules that take a flow off its cluster's routes
"""
