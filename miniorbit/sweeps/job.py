"""Carries out one run of a sweep.

The input files travel with the job and the results with its outcome, so a worker needs no shared
disk.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

from miniorbit.errors import InputError, RunError
from miniorbit.results.folder import write_files
from miniorbit.sweeps._emulation import machine_to_itself, options_in

Files = dict[str, bytes]
"""The contents of files, by their paths relative to a run folder."""


class Job(NamedTuple):
    """All that a worker needs for one run: the input files, the app to load, and the engine."""

    files: Files
    app_parts: list[str]
    engine: str


class Outcome(NamedTuple):
    """What a worker sends back: the run folder's files, and an error message if the run failed."""

    files: Files
    error: str | None


def carry_out(job: Job) -> Outcome:
    """Run a job in a process of its own, so that a crash cannot affect other runs."""
    with (
        tempfile.TemporaryDirectory(prefix="miniorbit-") as scratch,
        tempfile.TemporaryFile() as log,
    ):
        (Path(scratch) / "job").write_bytes(pickle.dumps(job))
        command = [sys.executable, "-P", "-m", "miniorbit.sweeps.job", scratch]
        single_threaded = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        with subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=single_threaded,
            start_new_session=True,
        ) as process:
            status = process.wait()
        log.seek(0)
        out, log_text = Path(scratch, "out"), log.read().decode(errors="replace").strip()
        files = {str(f.relative_to(out)): f.read_bytes() for f in out.rglob("*") if f.is_file()}
    if status < 0:
        return Outcome(files, f"the run was killed by signal {-status}")
    return Outcome(files, (log_text[-4000:] or f"the run exited with {status}") if status else None)


def _carry_out_on_dask(job: Job) -> Outcome:
    with (
        machine_to_itself()
        if job.engine == "emulate" and sys.platform == "linux"
        else nullcontext()
    ):
        return carry_out(job)


def _end_with_parent() -> None:
    """Exit when the parent process dies, which closes the pipe on standard input."""
    os.read(0, 1)
    os._exit(1)


def _main(scratch: Path) -> str | None:
    """Run the job that is pickled in `scratch`. Return an error message, or None on success."""
    from miniorbit.api.plan import Plan
    from miniorbit.apps import App
    from miniorbit.measurements import quiet
    from miniorbit.results.folder import claim
    from miniorbit.results.inputs import located

    threading.Thread(target=_end_with_parent, daemon=True).start()
    files, app_parts, engine = pickle.loads((scratch / "job").read_bytes())
    write_files(scratch, files)
    try:
        app = App.find(located(scratch, app_parts))
        plan = Plan(scratch / "scenario.toml", engine, app, options_in(scratch))
        error: str | None = plan.run(claim(scratch / "out", ""), quiet).summary["error"]
    except (InputError, RunError) as failure:
        return str(failure)
    return error


if __name__ == "__main__":
    sys.exit(_main(Path(sys.argv[1])))
