"""Builds the link engine. Everything else is declared in pyproject.toml."""

from pathlib import Path

from setuptools import Extension, setup

ENGINE = Path("topology/engine")

setup(
    ext_modules=[
        Extension(
            "miniorbit.topology.engine._native",
            sources=sorted(map(str, ENGINE.glob("*.c"))),
            depends=sorted(map(str, ENGINE.glob("*.h"))),
            extra_compile_args=["-O2", "-std=gnu11", "-Wall", "-Wextra"],
            libraries=["m"],
            optional=True,  # only the emulator needs it, and `miniorbit doctor` says so
        ),
        Extension(
            "miniorbit.topology.switches._idle_sockets",
            sources=["topology/switches/idle_sockets.c"],
            extra_compile_args=["-O2", "-std=gnu11", "-Wall", "-Wextra"],
            optional=True,  # Open vSwitch is only slower without it
        ),
    ]
)
