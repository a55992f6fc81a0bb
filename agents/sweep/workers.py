"""What runs in a worker's process. It has one job at a time, so a crash fails only that."""

import json
import multiprocessing
import os
import pickle
import queue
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
_idle: "queue.SimpleQueue[subprocess.Popen[str]]" = queue.SimpleQueue()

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
    """`attempt`, in a child of a Dask worker, which may start none through `multiprocessing`."""
    with tempfile.TemporaryDirectory(prefix="hcwgym-") as scratch:
        order, answer, child = Path(scratch, "order"), Path(scratch, "answer"), _child()
        order.write_bytes(cloudpickle.dumps((function, job)))
        with suppress(OSError):  # a dead child shows below
            print(json.dumps(scratch), file=child.stdin, flush=True)
        while not answer.exists() and child.poll() is None:
            time.sleep(0.05)
        if not answer.exists():
            return died(child.returncode)
        _idle.put(child)
        return pickle.loads(answer.read_bytes())


def _child() -> "subprocess.Popen[str]":
    """One that has done a job before, if any is free: importing torch takes seconds."""
    with suppress(queue.Empty):
        while True:
            if (child := _idle.get_nowait()).poll() is None:
                return child
    start = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve_orders as f; f()"
    return subprocess.Popen(
        [sys.executable, "-c", start, *sys.path], stdin=subprocess.PIPE, text=True
    )


def serve_orders() -> None:
    """A Dask worker's child: answer the order in each folder that standard input names."""
    folders: queue.SimpleQueue[Path] = queue.SimpleQueue()

    def listen() -> None:
        with open(os.dup(0)) as lines:
            for line in lines:
                folders.put(Path(json.loads(line)))

    def obey(order: Path) -> Any:
        function, job = pickle.loads(order.read_bytes())
        return function(job)

    _prepare(listen)
    with suppress(KeyboardInterrupt):
        while folder := folders.get():
            (folder / "draft").write_bytes(pickle.dumps(attempt(obey, folder / "order")))
            (folder / "draft").rename(folder / "answer")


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
