"""The tc commands for managed queues. test_linux_queues.py runs them in the VM."""

import os
import shutil
import subprocess
from types import SimpleNamespace

import pytest
from bench import small
from support import cannot_run, scenario

from miniorbit.topology.switches._qdiscs import red_burst
from miniorbit.topology.switches.kernel import KernelBackend
from miniorbit.world import World

LINK = 1, 1  # a satellite and its port
TBF = "root handle 1: stab overhead -126 tbf rate 10000000bit burst 3000 limit 43500"


def backend(slowdown=1, **links):
    """A back end whose commands go nowhere."""
    world = World(scenario(small(), links={"isl_mbps": 10, "buffer_packets": 30, **links}))
    made = KernelBackend(
        world, SimpleNamespace(run=lambda *_: ""), SimpleNamespace(slowdown=slowdown)
    )
    made.wire()
    return made


def buffers(made, verb="add"):
    return [command.replace(" dev sat1-buf1", "") for command in made._buffers(verb, *LINK)]


def test_drop_tail_needs_only_the_token_bucket():
    assert buffers(backend()) == [f"qdisc add {TBF}"]


def test_codel_keeps_the_scenarios_time_under_a_slowdown():
    assert buffers(backend(5, queue="codel"))[1:] == [
        "qdisc replace parent 1:1 handle 10: codel limit 29 target 25000us interval 500000us noecn"
    ]


def test_each_priority_gets_a_qdisc_and_keeps_it_while_nothing_changes():
    made = backend(queue="fq_codel", ecn=True, priority_queues=True)
    options = "fq_codel limit 29 target 5000us interval 100000us ecn quantum 1500 flows 1024"
    assert buffers(made)[2:] == [
        f"qdisc replace parent 2:{band + 1} handle 1{band}: {options}" for band in range(3)
    ]
    assert buffers(made, "change") == [f"qdisc change {TBF}"]


def test_red_lies_below_a_qdisc_that_asks_it_for_packets_while_it_is_empty():
    ets, red = buffers(backend(queue="red"))[1:]
    assert ets == "qdisc replace parent 1:1 handle 10: ets strict 1"
    assert red.startswith("qdisc replace parent 10:1 handle 11: red limit")


def said_by_tc(options):
    """tc has checked all options by the time a kernel without this qdisc refuses it."""
    if os.geteuid() or not shutil.which("tc"):
        cannot_run("it needs root and tc")
    command = ["unshare", "--net", *f"tc qdisc add dev lo root {options}".split()]
    said = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    return said.replace("Error: Specified qdisc kind is unknown.", "").strip()


@pytest.mark.parametrize("min_packets", [1, 5, 16.5, 200])
def test_reds_burst_is_the_least_that_gives_the_weight(min_packets):
    """Without the qdisc, tc shows its choice in one way: it warns of a weight of 2**-10 or less."""
    options = f"red limit 9000000 min {min_packets * 1500:.0f} avpkt 1500 bandwidth 10mbit burst"
    burst = red_burst(min_packets, 10)
    assert "seems to be too large" in said_by_tc(f"{options} {burst}")
    assert said_by_tc(f"{options} {burst - 1}") == ""


@pytest.mark.parametrize(
    "links",
    [
        {"queue": "codel", "ecn": True},
        {"queue": "fq_codel"},
        {"queue": "red", "ecn": True},
        {"queue": "red", "red_min_packets": 20, "red_weight": 0.5, "red_probability": 1},
    ],
)
def test_tc_accepts_the_options(links):
    assert said_by_tc(buffers(backend(**links))[-1].partition(": ")[2]) == ""
