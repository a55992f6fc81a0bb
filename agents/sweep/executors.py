"""Where a sweep's jobs run: on local processes, or on a Dask cluster."""

import itertools
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any, NamedTuple, Protocol

from hcwgym.core import checks

_CONNECT_SECONDS = 10
_IN_FLIGHT = 512  # jobs that a scheduler holds at once: each may carry files


class Failure(NamedTuple):
    """Why a job gave no result."""

    message: str
    details: str = ""


class Executor(Protocol):
    remote: bool  # whether jobs must carry their files

    def map(self, function: Callable[[Any], Any], jobs: Iterable[Any]) -> "Outcomes":
        """Yield each job's index, with its result or its `Failure`, as it ends.

        Closing the generator stops the work.
        """


Outcomes = Generator[tuple[int, Any], None, None]


def attempt(function: Callable[[Any], Any], job: Any) -> Any:
    """`function(job)`, or a `Failure`. Text crosses processes, and an exception might not."""
    try:
        return function(job)
    except (Exception, SystemExit) as error:
        return Failure(f"{type(error).__name__}: {error}", traceback.format_exc())


class Processes:
    """Local worker processes. Unlike in `ProcessPoolExecutor`, one that dies fails one job."""

    remote = False

    def __init__(self, workers: int | None = None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.workers = checks.count("workers", (cores or 1) if workers is None else workers)

    def map(self, function: Callable[[Any], Any], jobs: Iterable[Any]) -> Outcomes:
        context, queue = multiprocessing.get_context("spawn"), enumerate(jobs)
        processes: dict[Any, Any] = {}  # by their pipes
        busy: dict[Any, int] = {}
        try:
            while True:
                for index, job in itertools.islice(queue, self.workers - len(busy)):
                    pipe = next((each for each in processes if each not in busy), None)
                    if pipe is None:
                        pipe, theirs = context.Pipe()
                        process = context.Process(target=_serve, args=(theirs, function))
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
                        outcome = Failure(f"The worker process died, with exit code {code}.")
                    yield busy.pop(pipe), outcome
        finally:
            for pipe, process in processes.items():
                if pipe in busy:
                    process.kill()
                _end(process, pipe)


def _end(process: Any, pipe: Any) -> int:
    pipe.close()
    process.join(5)
    process.kill()
    process.join()
    return process.exitcode


def _serve(pipe: Any, function: Callable[[Any], Any]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # for torch: the other cores have jobs too
    os.dup2(2, 1)  # what a job prints must stay out of the parent's JSON
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(attempt(function, pipe.recv()))


def _end_with_parent() -> None:
    parent: Any = multiprocessing.parent_process()
    parent.join()
    os._exit(1)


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
                    future = client.submit(attempt, function, job, pure=False)
                    indices[future.key] = index
                    ended.add(future)
                if not indices:
                    return
                future = next(ended)
                # What is raised here is the cluster's doing, such as a worker that kept dying.
                yield indices.pop(future.key), attempt(distributed.Future.result, future)
