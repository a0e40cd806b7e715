"""Each of Mininet's methods that we override still takes Mininet's arguments."""

import inspect
import warnings
from types import SimpleNamespace

import pytest
from mininet.link import Link, TCIntf
from mininet.net import Mininet
from mininet.node import Host, OVSSwitch

from miniorbit.errors import InputError
from miniorbit.topology import links, network, nodes

COUNTERPARTS = {
    network.ConstellationNet: Mininet,
    nodes.GroundHost: Host,
    nodes.SatelliteSwitch: OVSSwitch,
    links.ManagedIntf: TCIntf,
    links.ManagedLink: Link,
}


@pytest.mark.parametrize(("ours", "theirs"), COUNTERPARTS.items())
def test_every_method_takes_mininets_arguments_by_place_and_by_name(ours, theirs):
    for name, method in inspect.getmembers(ours, inspect.isroutine):
        if name[0] != "_" and hasattr(theirs, name):
            wanted = inspect.signature(getattr(theirs, name)).parameters.values()
            names = [p.name for p in wanted if p.kind is p.POSITIONAL_OR_KEYWORD]
            if not names[1:] and any(p.kind is p.VAR_POSITIONAL for p in wanted):
                names.append("args")
            else:
                inspect.signature(method).bind(**dict.fromkeys(names))
            bound = inspect.signature(method).bind(*names).arguments
            placed = {key: value for key, value in bound.items() if isinstance(value, str)}
            assert all(value in (key, "args") for key, value in placed.items()), name


@pytest.fixture
def iperf(monkeypatch):
    """Calls the method on a link where 8 Mbit/s are sent and 2 arrive. It gives the result, the
    seconds and the port, and whether there was a warning."""

    def call(*args, **named):
        asked = {}
        monkeypatch.setattr(network, "measure_bps", lambda *_, **k: asked.update(k) or [2e6, 8e6])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            net = SimpleNamespace(hosts=["a", "b"], slowdown=1)
            result = network.ConstellationNet.iperf(net, None, *args, **named)
        return result, asked["seconds"], asked["port"], bool(caught)

    return call


def test_iperf_takes_mininets_form_and_our_own(iperf):
    mbits, kbits = ["2.00 Mbits/sec", "8.00 Mbits/sec"], ["2000.00 Kbits/sec", "8000.00 Kbits/sec"]
    assert iperf("UDP", "8M", "k", 3, 5002) == (["8M", *kbits], 3, 5002, False)
    assert iperf("UDP", "8M", None, seconds=3) == (["8M", *mbits], 3, 5001, False)
    assert iperf("TCP", "8M", "a", 3) == (mbits, 3, 5001, False)
    assert iperf("TCP", "8M", 3, fmt="k") == (kbits, 3, 5001, False)
    assert iperf(fmt="A")[0] == ["244.14 KBytes/sec", "976.56 KBytes/sec"]


def test_where_a_udp_call_fits_both_forms_it_warns_or_is_told_which(iperf):
    mbits = ["2.00 Mbits/sec", "8.00 Mbits/sec"]
    assert iperf("UDP", "8M", 3) == iperf(l4Type="UDP", seconds=3) == (mbits, 3, 5001, True)
    assert iperf("UDP", udp_values=2) == (mbits, 5, 5001, False)
    assert iperf("UDP", udp_values=3) == (["10M", *mbits], 5, 5001, False)
    for wrong in ({"udp_values": 1}, {"fmt": "km"}):
        with pytest.raises(InputError, match="iperf: "):
            iperf("UDP", **wrong)
