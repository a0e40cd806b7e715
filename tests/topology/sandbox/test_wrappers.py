"""The iperf3 of Ubuntu 24.04 must not take a whole core for each rate-limited flow."""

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
