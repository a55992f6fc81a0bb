"""What runs in a worker's process. Each job has a process to itself, so a crash fails one job."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

GRACE_SECONDS = 20  # for a training to save its checkpoint, once it is told to stop
READY = "ready"
_BOOT = "import pickle, sys; f = open(sys.argv[1], 'rb'); sys.path[:] = pickle.load(f); pickle.load(f)()"  # noqa: E501

Function = Callable[[Any], Any]


class Failure(NamedTuple):
    """Why a job gave no result."""

    message: str
    details: str = ""


def died(code: int | None) -> Failure:
    return Failure(f"The worker process died, with exit code {code}.")


def attempt(function: Function, job: Any) -> Any:
    """`function(job)`, or a `Failure`. Text crosses processes, and an exception might not."""
    try:
        return function(job)
    except (Exception, SystemExit) as error:
        return Failure(f"{type(error).__name__}: {error}", traceback.format_exc())


def serve(pipe: Any, function: Function) -> None:
    """A local worker: answer each job that comes down `pipe`."""
    parent: Any = multiprocessing.parent_process()
    _prepare(parent.join)
    with suppress(EOFError, OSError, KeyboardInterrupt):  # a stopped training raises the last
        pipe.send(READY)
        while True:
            pipe.send(attempt(function, pipe.recv()))


def isolated(function: Function, job: Any) -> Any:
    """`attempt`, in a new process. Dask's workers may start none through `multiprocessing`."""
    with tempfile.TemporaryDirectory(prefix="hcwgym-") as scratch:
        order, answer = Path(scratch, "order"), Path(scratch, "answer")
        work = _Once(function, job, answer)
        order.write_bytes(pickle.dumps(sys.path) + cloudpickle.dumps(work))
        with subprocess.Popen([sys.executable, "-c", _BOOT, order], stdin=subprocess.PIPE) as child:
            child.wait()
        return pickle.loads(answer.read_bytes()) if answer.exists() else died(child.returncode)


class _Once(NamedTuple):
    function: Function
    job: Any
    answer: Path

    def __call__(self) -> None:
        _prepare(lambda: os.read(0, 1))  # which returns when the parent's end closes
        with suppress(KeyboardInterrupt):
            draft = self.answer.with_suffix(".draft")
            draft.write_bytes(pickle.dumps(attempt(self.function, self.job)))
            draft.rename(self.answer)


def _prepare(wait_for_parent: Callable[[], Any]) -> None:
    def end_with_parent() -> None:
        wait_for_parent()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(GRACE_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # for torch: the other cores have jobs too
    os.dup2(2, 1)  # what a job prints must stay out of the parent's JSON
    threading.Thread(target=end_with_parent, daemon=True).start()
