"""Builds the shaper and three small preloaded libraries. See pyproject.toml for the rest."""

from pathlib import Path

from setuptools import Extension, setup

ENGINE = Path("topology/engine")
HEADERS = sorted(map(str, ENGINE.glob("*.h")))

setup(
    ext_modules=[
        Extension(
            "miniorbit.topology.engine._native",
            sources=sorted(map(str, ENGINE.glob("*.c"))),
            depends=HEADERS,
            extra_compile_args=["-O2", "-std=gnu11", "-Wall", "-Wextra"],
            libraries=["m"],
            optional=True,  # only the emulator needs it, and `miniorbit doctor` says so
        ),
        Extension(
            "miniorbit.topology.switches._idle_sockets",
            sources=sorted(map(str, Path("topology/switches").glob("*.c"))),
            depends=[*HEADERS, "topology/switches/switch_threads.h"],
            extra_compile_args=["-O2", "-std=gnu11", "-Wall", "-Wextra"],
            optional=True,  # without it Open vSwitch is slower, and the clock cannot wait
        ),
        Extension(
            "miniorbit.topology.sandbox._follow_clock",
            sources=sorted(map(str, Path("topology/sandbox").glob("follow_*.c"))),
            depends=[*HEADERS, "topology/sandbox/follow_clock.h"],
            extra_compile_args=["-O2", "-std=gnu11", "-Wall", "-Wextra"],
            libraries=["dl", "pthread"],
            optional=True,  # without it the clock cannot wait, and `miniorbit doctor` says so
        ),
        Extension(
            "miniorbit.topology.sandbox._patient_iperf3",
            sources=["topology/sandbox/patient_iperf3.c"],
            extra_compile_args=["-O2", "-std=gnu11", "-Wall", "-Wextra"],
            optional=True,  # only some versions of iperf3 need it, and a run warns without it
        ),
    ]
)
