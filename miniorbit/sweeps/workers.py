"""Hands jobs to local processes or to a Dask cluster."""

import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from miniorbit.errors import InputError
from miniorbit.sweeps.job import Job, Outcome, _carry_out_on_dask, carry_out

Workers = Callable[[Sequence[Job]], Iterator[tuple[int, Outcome]]]
"""A function that runs jobs, and yields (index in the list, outcome) as each job finishes."""
CONNECT_S = 10


@contextmanager
def local_workers(count: int) -> Iterator[Workers]:
    """Provide workers that run up to `count` jobs at a time on this machine.

    The threads are daemons: when this process ends, so do the runs that it started.
    """
    waiting: queue.SimpleQueue[tuple[int, Job] | None] = queue.SimpleQueue()
    done: queue.SimpleQueue[tuple[int, Outcome]] = queue.SimpleQueue()
    closed = threading.Event()

    def work() -> None:
        while (item := waiting.get()) and not closed.is_set():
            try:
                done.put((item[0], carry_out(item[1])))
            except OSError as error:
                done.put((item[0], Outcome({}, str(error))))

    def run(jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
        for item in [*enumerate(jobs), *[None] * count]:
            waiting.put(item)
        for _ in range(count):
            threading.Thread(target=work, daemon=True).start()
        return (done.get() for _ in jobs)

    try:
        yield run
    finally:
        closed.set()


@contextmanager
def dask_workers(address: str) -> Iterator[Workers]:
    """Provide workers that run jobs on the Dask cluster whose scheduler is at `address`."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: cannot connect: {error}") from None

    def run(jobs: Sequence[Job]) -> Iterator[tuple[int, Outcome]]:
        places = {
            client.submit(_carry_out_on_dask, job, pure=False): n for n, job in enumerate(jobs)
        }
        for future in distributed.as_completed(list(places), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # a lost worker, or one without miniorbit
                outcome = Outcome({}, f"Dask could not run it: {error!r}")
            yield places.pop(future), outcome
            future.release()

    with client:
        yield run
