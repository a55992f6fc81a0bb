"""Where a sweep's jobs run: on local processes, or on a Dask cluster."""

import itertools
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any, Protocol

from agents.sweep import workers
from hcwgym.core import checks

_CONNECT_SECONDS = 10
_IN_FLIGHT = 512  # jobs that a scheduler holds at once: each may carry files
_UNGUARDED = 86  # a worker's exit code
_NO_GUARD = (
    "Each worker process imports your script, which then calls benchmark() again. Put that call "
    'under `if __name__ == "__main__":`.'
)


class Executor(Protocol):
    remote: bool  # whether jobs must carry their files

    def map(self, function: Callable[[Any], Any], jobs: Iterable[Any]) -> "Outcomes":
        """Yield each job's index, with its result or its `Failure`, as it ends.

        Closing the generator stops the work.
        """


Outcomes = Generator[tuple[int, Any], None, None]


class Processes:
    """Local worker processes. Unlike in `ProcessPoolExecutor`, one that dies fails one job."""

    remote = False

    def __init__(self, count: int | None = None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.count = checks.count("workers", (cores or 1) if count is None else count)

    def map(self, function: Callable[[Any], Any], jobs: Iterable[Any]) -> Outcomes:
        context, queue = multiprocessing.get_context("spawn"), enumerate(jobs)
        processes: dict[Any, Any] = {}  # by their pipes
        busy: dict[Any, int] = {}
        started = set()
        try:
            while True:
                for index, job in itertools.islice(queue, self.count - len(busy)):
                    pipe = next((each for each in processes if each not in busy), None)
                    if pipe is None:
                        pipe, theirs = context.Pipe()
                        process = context.Process(target=workers.serve, args=(theirs, function))
                        process.start()
                        processes[pipe] = process
                        theirs.close()
                    busy[pipe] = index
                    with suppress(OSError):  # a dead worker shows when its pipe is read
                        pipe.send(job)
                if not busy:
                    return
                ready: list[Any] = wait(list(busy))
                for pipe in ready:
                    try:
                        outcome = pipe.recv()
                    except (EOFError, OSError):
                        code = _end(processes.pop(pipe), pipe)
                        if code == _UNGUARDED and pipe not in started:
                            raise ValueError(_NO_GUARD) from None
                        outcome = workers.died(code)
                    if outcome == workers.READY:
                        started.add(pipe)
                    else:
                        yield busy.pop(pipe), outcome
        finally:
            for pipe in busy.keys() & processes.keys():
                processes[pipe].terminate()  # on which a training saves its checkpoint
                pipe.close()
            deadline = time.monotonic() + workers.GRACE_SECONDS
            for pipe, process in processes.items():
                _end(process, pipe, max(deadline - time.monotonic(), 0) if pipe in busy else 5)


def stop_if_starting_worker() -> None:
    """A worker begins by importing the user's script. If that calls `benchmark`, say so."""
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise SystemExit(_UNGUARDED)


def _end(process: Any, pipe: Any, seconds: float = 5) -> int:
    pipe.close()
    process.join(seconds)
    process.kill()
    process.join()
    return process.exitcode


class Dask:
    """The workers of the Dask scheduler at `address`."""

    remote = True

    def __init__(self, address: str) -> None:
        import distributed  # noqa: F401  (so that its absence is told before any work)

        if not isinstance(address, str) or not address.strip():  # Dask would start its own
            raise ValueError(f"scheduler must be such as tcp://host:8786, got {address!r}.")
        self.address = address.strip()

    def map(self, function: Callable[[Any], Any], jobs: Iterable[Any]) -> Outcomes:
        import distributed

        try:
            client = distributed.Client(
                self.address, timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise ValueError(
                f"No Dask scheduler answers at {self.address} ({error}). "
                "Check the address, or leave it out to run on this machine."
            ) from None
        with client:  # closing it cancels what has not started
            if not client.nthreads():
                print(f"Waiting for workers to join {self.address}.", file=sys.stderr)
            queue = enumerate(jobs)
            indices: dict[Any, int] = {}
            ended = distributed.as_completed(loop=client.loop)
            while True:
                for index, job in itertools.islice(queue, _IN_FLIGHT - len(indices)):
                    future = client.submit(workers.isolated, function, job, pure=False)
                    indices[future.key] = index
                    ended.add(future)
                if not indices:
                    return
                future = next(ended)
                # What is raised here is the cluster's doing, such as a worker that kept dying.
                outcome = workers.attempt(distributed.Future.result, future)
                yield indices.pop(future.key), outcome
