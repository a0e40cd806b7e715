"""Spares tests the start of a process for each run of a sweep, and the writing of its report."""

import importlib
import pickle
import tempfile
from pathlib import Path

import pytest

from miniorbit.sweeps import job, workers


@pytest.fixture
def started(monkeypatch):
    """Carries out a sweep's jobs in this process. Returns the jobs that were started."""
    jobs = []

    def carry_out(wanted):
        jobs.append(wanted)
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, "job").write_bytes(pickle.dumps(wanted))
            error, out = job._main(Path(scratch)), Path(scratch, "out")
            files = {str(f.relative_to(out)): f.read_bytes() for f in out.rglob("*.*")}
        return job.Outcome(files, error)

    module = importlib.import_module("miniorbit.sweeps.sweep")
    monkeypatch.setattr(job, "_end_with_parent", lambda: None)
    monkeypatch.setattr(workers, "carry_out", carry_out)
    monkeypatch.setattr(module, "usable_cores", lambda: 1)
    monkeypatch.setattr(module, "write_report", lambda runs, out: None)
    return jobs
