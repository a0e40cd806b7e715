"""The scripts that stand before iperf3 and Open vSwitch's tools in a run."""

import subprocess

import pytest

from miniorbit.topology.sandbox.wrappers import write_wrappers

# A sender that waits for each packet's turn as those versions do: it reads the clock in a loop.
SENDER = r"""
#include <pthread.h>
#include <stdio.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>
static void *send_packets(void *unused) {
    struct timespec start, now;
    clock_gettime(CLOCK_MONOTONIC, &start);
    for (long sent = 0; sent < 20;) {
        clock_gettime(CLOCK_MONOTONIC, &now);
        if (now.tv_sec - start.tv_sec + (now.tv_nsec - start.tv_nsec) / 1e9 > sent / 100.0)
            sent += write(2, ".", 1);
    }
    return unused;
}
int main(int count, char **words) {
    pthread_t thread;
    struct rusage used;
    if (count > 1) return puts("iperf " VERSION " (cJSON 1.7.15)") < 0;
    pthread_create(&thread, NULL, send_packets, NULL);
    pthread_join(thread, NULL);
    getrusage(RUSAGE_SELF, &used);
    printf("%ld", used.ru_nvcsw);
}
"""


@pytest.mark.parametrize(
    ("version", "sleeps"), [("3.12", False), ("3.16", True), ("3.17.1", True), ("3.18", False)]
)
def test_only_an_iperf3_that_spins_is_made_to_sleep(tmp_path, version, sleeps):
    (folder := tmp_path / "wrappers").mkdir()
    build = ["gcc", "-pthread", f'-DVERSION="{version}"', "-xc", "-", "-o", tmp_path / "iperf3"]
    subprocess.run(build, input=SENDER, text=True, check=True)
    write_wrappers(folder, folder, str(tmp_path))
    assert (folder / "iperf3").exists() == sleeps
    if sleeps:
        ended = subprocess.run([folder / "iperf3"], capture_output=True, text=True, check=True)
        alone = subprocess.run([tmp_path / "iperf3"], capture_output=True, text=True, check=True)
        assert ended.stderr == "." * 20
        assert int(ended.stdout) > int(alone.stdout) + 10  # how often it gave up the processor


@pytest.mark.parametrize(
    ("words", "is_refused"),
    [
        ("set port sat1-eth1 qos=@a -- --id=@a create qos type=linux-htb", True),
        ("--db=unix:db.sock -- --id=@q create Queue other-config:max-rate=1", True),
        ("set Interface sat1-eth1 ingress_policing_rate=1000", True),
        ("set Interface sat1-eth1 ingress_policing_rate=0", False),
        ("set port sat1-eth1 qos=[]", False),
        ("clear port sat1-eth1 qos -- --all destroy qos -- list queue", False),
        ("set bridge sat1 protocols=OpenFlow13", False),
    ],
)
def test_ovs_vsctl_refuses_only_what_would_pretend_to_shape(tmp_path, words, is_refused):
    (folder := tmp_path / "wrappers").mkdir()
    (tmp_path / "ovs-vsctl").symlink_to("/bin/echo")
    write_wrappers(folder, folder, str(tmp_path))
    command = [folder / "ovs-vsctl", *words.split()]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (ended.returncode, ended.stdout) == ((1, "") if is_refused else (0, f"{words}\n"))
    assert ("use an OpenFlow meter" in ended.stderr) == is_refused
