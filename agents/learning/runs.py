"""Run folders: what a training leaves behind."""

import json
import os
import platform
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

import hcwgym
from agents.evaluation.spreadsheet import write_csv
from agents.learning.networks import Network
from agents.learning.recipe import Recipe
from agents.learning.wrappers import COLUMNS, Point
from agents.scenario import Scenario
from hcwgym import tasks
from hcwgym.core.files import write_text

FORMAT, VERSION = "hcwgym run", 1
RECORD, POLICY, MODEL, CURVE = "run.json", "policy.npz", "model.zip", "progress.csv"
LOGS = "tensorboard"
_LOCK, _DRAFT = ".lock", ".draft"
_PACKAGES = ("gymnasium", "numpy", "numba", "stable-baselines3", "torch")


@dataclass(frozen=True, eq=False)
class Run:
    """One training.

    Attributes:
        policy: What was learned: a `Network`, or whatever a user's learner returned.
        curve: Return, cost and interventions during training, as in `progress.csv`.
        against: The frozen policy, if it was Player 2 that learned.
        interrupted: Whether Ctrl-C cut it short.
    """

    scenario: Scenario
    recipe: Recipe
    policy: Any
    curve: list[Point] = field(repr=False)
    seconds: float
    against: str | None = None
    interrupted: bool = False
    reward_scale: float = 1.0

    def to_dict(self) -> dict[str, Any]:
        """The contents of `run.json`."""
        return {
            "format": FORMAT,
            "version": VERSION,
            "scenario": self.scenario.to_dict(),
            "recipe": self.recipe.to_dict(),
            "against": self.against,
            "normalisation": {
                "observation_scale": tasks.observation_scale(self.scenario.game).tolist(),
                "reward_scale": self.reward_scale,
            },
            "interrupted": self.interrupted,
            "seconds": self.seconds,
            "versions": versions(),
            "curve": self.curve,
        }


def versions() -> dict[str, str]:
    """Of everything that a result depends on."""
    found = {"hcwgym": hcwgym.__version__, "python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found | {"platform": f"{platform.system()} {platform.machine()}"}


def write_json(path: Path, data: Any) -> None:
    write_text(path, json.dumps(data, indent=1, allow_nan=False) + "\n")


def read_json(path: Path, kind: str, version: int) -> dict[str, Any]:
    """A file of ours, which names its format and is no newer than `version`."""
    try:
        data = json.loads(path.read_bytes())
        known = data["format"] == kind and isinstance(data["version"], int)
    except (ValueError, KeyError, TypeError):
        known = False
    if not known:
        raise ValueError(f"{path} is damaged, or is not the record of an {kind}.")
    if data["version"] > version:
        raise ValueError(
            f"{path} has format version {data['version']}, and this hcwgym reads up to {version}. "
            "Upgrade hcwgym."
        )
    return data


def read_record(folder: Path) -> dict[str, Any]:
    """The folder's `run.json`."""
    if not (folder / RECORD).is_file():
        raise ValueError(
            f"{folder} is not a run folder: it has no {RECORD}. Give one from `hcwgym train`."
        )
    return read_json(folder / RECORD, FORMAT, VERSION)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make `folder`, and keep other processes out of it. If it stays empty, it goes again."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give a folder to write to.")
    fresh = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"Another process is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
        if fresh:
            with suppress(OSError):
                folder.rmdir()


def contents(folder: Path) -> list[Path]:
    """What is in `folder`, but for hidden files such as a lock or a killed writer's draft."""
    return [path for path in folder.iterdir() if not path.name.startswith(".")]


def save(run: Run, folder: Path, save_model: Callable[[Path], None] | None) -> None:
    """Write the run's files. `save_model` writes SB3's own, if the learner has one."""
    draft = folder / _DRAFT  # nothing is replaced until everything is on disk
    shutil.rmtree(draft, ignore_errors=True)  # of a writer that was killed
    try:
        write_json(draft / RECORD, run.to_dict())
        write_csv(draft / CURVE, COLUMNS, run.curve)
        if isinstance(run.policy, Network):
            run.policy.save(draft / POLICY)
        if save_model is not None:
            save_model(draft / MODEL)
            with (draft / MODEL).open("rb+") as file:
                os.fsync(file.fileno())
        for name in (POLICY, MODEL, CURVE, RECORD):  # the record last: it makes a run folder
            if (draft / name).exists():
                (draft / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
