"""Managed queues with real switches and real TCP. scripts/benchmarks/queues.py has more."""

import pytest
from bench import OPTIONS, checked, emulate, small
from support import scenario

import miniorbit

pytestmark = pytest.mark.emulator


def counter(host, name):
    return int(host.cmd(f"nstat -asz {name}").split()[-2])


def test_mininets_red_drops_and_its_ecn_marks_real_tcp(tmp_path):
    """Mininet's RED acts from 20 packets on. Four initial windows bring 40, and so do the pings."""
    with miniorbit.network(small(), "spf", out=tmp_path, **OPTIONS) as net:
        paris, brussels = net["paris"], net["brussels"]
        paris.cmd("ping -c1", brussels.IP())
        paris.intf().config(bw=1, max_queue_size=100, enable_ecn=True)
        assert paris.cmd("cat /proc/sys/net/ipv4/tcp_ecn").strip() == "1"
        brussels.popen("iperf3 -s1 -p 9000")
        paris.cmd(f"until iperf3 -c {brussels.IP()} -p 9000 -P4 -t2; do sleep 0.1; done")
        assert counter(brussels, "IpExtInCEPkts") > 0
        assert counter(brussels, "IpInHdrErrors") == 0
        assert counter(paris, "TcpExtTCPDeliveredCE") > 0  # the receiver has echoed the marks

        paris.intf().config(bw=0.5, max_queue_size=100, enable_red=True)
        said = paris.cmd("ping -Q2 -s1472 -l60 -c60 -W1", brussels.IP())  # they could be marked
        assert ", 0% packet loss" not in said
        for wrong, advice in (({"queue": "pie"}, "one of droptail"), ({"ecn": 1}, "can mark")):
            with pytest.raises(miniorbit.InputError, match=advice):
                net.shape("paris", **wrong)
    run = miniorbit.load_run(tmp_path)
    assert run.summary["ecn_marks"] == sum(run.tables["queues"]["ecn_marks"]) > 0
    assert run.summary["drops"]["aqm"] == sum(run.tables["queues"]["aqm_drops"]) > 0
    assert run.summary["fidelity"]["packets_lost_by_machine"] == 0
    assert run.tables["link_changes"]["queue"] == ["red", "red"]
    actions = run.tables["actions"]
    assert (actions["ecn"], actions["red_min_packets"]) == ([1, 0], [20, 20])


@pytest.mark.slow
def test_fq_codel_tells_flows_apart_behind_sspfs_header_as_in_the_simulator(tmp_path):
    rows = [f"paris,tokyo,1,3,{mbps}" for mbps in (0.3, 1.5, 3)]
    file = tmp_path / "sessions.csv"
    file.write_text("\n".join(["source,destination,start_s,duration_s,rate_mbps", *rows]))
    settings = scenario(
        small(),
        duration_s=5,
        links={"queue": "fq_codel", "ecn": True},
        link_changes=[{"link": [7, 13], "rate_mbps": 2}],
        failures=[{"link": [1, 0]}, {"link": [1, 2]}],
        traffic={"sessions_file": str(file)},
    )
    real = checked(emulate(settings, "sspf", tmp_path))
    model = miniorbit.simulate(settings, "sspf", out=tmp_path / "model")
    light, *heavy = delivered = real.tables["sessions"]["delivered"]
    assert delivered == pytest.approx(model.tables["sessions"]["delivered"], rel=0.1)
    assert light > 0.9 * real.tables["sessions"]["sent"][0]
    assert heavy[0] == pytest.approx(heavy[1], rel=0.15)
    assert real.summary["drops"]["aqm"] > 0 == real.summary["ecn_marks"]
