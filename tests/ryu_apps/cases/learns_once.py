"""routes_on_demand.py, but a host stays for ever where it was first seen, as in most tutorials."""
import routes_on_demand


class FirstWins(dict):
    __setitem__ = dict.setdefault


class LearnsOnce(routes_on_demand.RoutesOnDemand):
    place, mac_of = FirstWins(), FirstWins()
