"""The short built-in policies: the baselines for IDLB, and the routing of a bent pipe."""
