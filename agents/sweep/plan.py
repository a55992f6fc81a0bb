"""Read a sweep file into the runs that it asks for. Every mistake is named with its key."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from agents import lookup
from agents.evaluation.rollouts import check_run
from agents.learning.recipe import HYPERPARAMETERS, LEARNERS, Recipe, learner_name
from agents.scenario import SETTINGS, Scenario, ShieldSettings, flatten
from agents.settings import blame, read_toml
from agents.sweep.jobs import Job
from hcwgym import tasks
from hcwgym.core import checks
from hcwgym.envs.rules import ADVERSARIES

VERSION = 1
MAX_RUNS = 10_000
_BYTES_PER_RUN = 150_000

ARMS = ("unshielded", "penalty", "lagrangian", "grid_switch", "shield", "shield_removed")
_UNSHIELDED = ARMS[:3]
_AXES: dict[str, Any] = {
    "tasks": ["Transfer"],
    "learners": ["ppo"],
    "arms": ["unshielded", "shield"],
    "adversaries": ["pursuit"],
    "seeds": 5,
}
# The axes and the arms decide the rest.
_SCENARIO = [name for name in SETTINGS if name not in ("task", "adversary", "certify")]
_COSTS = ("cost_penalty", "cost_limit")
_TOP = (*_AXES, "name", "version", "steps", "episodes", "learner", "arm", "block", *_COSTS)
_TUNABLE = sorted({name for table in HYPERPARAMETERS.values() for name in table})

Table = dict[str, Any]


class Cell(NamedTuple):
    """One row of the results. The labels are the file's. Two arms may share one job."""

    task: str
    learner: str
    arm: str
    adversary: str
    seed: int
    job: Job
    test: str  # which of the job's evaluations is this arm's


class Sweep(NamedTuple):
    name: str
    cells: list[Cell]
    notes: list[str]


def read(path: str | os.PathLike[str]) -> Sweep:
    """The sweep in a TOML file. Paths in it start from its folder."""
    file = Path(path).expanduser()
    table = read_toml(file)
    with blame(file):
        if not table:
            raise ValueError('It is empty. Start with a line such as tasks = ["Transfer"].')
        return _Reader(table, file.absolute().parent).sweep(file.stem)


class _Reader:
    def __init__(self, table: Table, folder: Path) -> None:
        if checks.count("version", table.get("version", VERSION)) > VERSION:
            raise ValueError(f"version is above {VERSION}, the newest known. Upgrade hcwgym.")
        checks.no_unknown("key", table.keys() - {*_TOP, *_SCENARIO}, (*_TOP, *_SCENARIO))
        for name in ("game", "shield"):  # in TOML, a table takes every line after its heading
            for key in _TOP:
                if _is_table(table.get(name)) and key in table[name]:
                    raise ValueError(f"{key} belongs above the first table, not under [{name}].")
        self.table, self.folder = table, folder
        self.shared = self._settings(table)
        self.episodes = check_run(Scenario(), table.get("episodes", 100), 0, 0)[0]
        self.recipes = {name: Recipe(name) for name in LEARNERS}
        self.budgets: dict[str, Table] = {}  # what a learner's own table says of steps and envs
        self.arms: dict[str, tuple[str, Table]] = {name: (name, {}) for name in ARMS}
        for kind, define in (("learner", self._define_learner), ("arm", self._define_arm)):
            for name, settings in _tables(table, kind).items():
                with blame(f"[{kind}.{name}]"):
                    define(name, settings)

    def sweep(self, default_name: str) -> Sweep:
        name, blocks = self.table.get("name", default_name), self.table.get("block")
        if not isinstance(name, str):
            raise TypeError(f"name must be text in quotes, got {name!r}.")
        parts = [self._axes(self.table)]
        if blocks is not None:
            if not (isinstance(blocks, list) and blocks and all(map(_is_table, blocks))):
                raise TypeError("block must be written as [[block]], with two brackets.")
            parts = []
            for number, block in enumerate(blocks, 1):
                with blame(f"[[block]] {number}"):
                    checks.no_unknown("key", block.keys() - {*_AXES, "steps"}, (*_AXES, "steps"))
                    parts.append(self._axes(self.table | block) | {"own": block.get("steps")})
        for kind, built_in in (("learner", LEARNERS), ("arm", ARMS)):
            listed = {_plain(label) for part in parts for label in part[f"{kind}s"]}
            for unused in sorted(self.table.get(kind, {}).keys() - listed - set(built_in)):
                raise ValueError(f"[{kind}.{unused}]: No run uses this. Add it to {kind}s.")
        _check_size(sum(math.prod(len(part[axis]) for axis in _AXES) for part in parts))
        cells: dict[tuple[Any, ...], Cell] = {}
        notes: dict[str, None] = {}
        tried = set()
        for part in parts:
            for labels in product(*(part[axis] for axis in _AXES)):
                task, learner, arm, adversary, _ = labels
                cell = self._cell(part, *labels)
                if cell is None:
                    notes[f"The arm {arm} is Lagrangian PPO, so {learner} does not have it."] = None
                    continue
                if cells.setdefault(labels, cell).job != cell.job:
                    raise ValueError(f"Two blocks give {learner} on {task} different steps.")
                if (arm, adversary) not in tried:  # a bad file or an uncertifiable game shows now
                    tried.add((arm, adversary))
                    with blame(f"arms: {arm}, with adversaries: {adversary}"):
                        cell.job.scenario.vector_env(1).close()
        if not cells:
            raise ValueError(f"arms: {next(iter(notes))} Nothing is left to run.")
        return Sweep(name, list(cells.values()), list(notes))

    def _axes(self, table: Table) -> Table:
        """For each axis, its labels and what each stands for."""
        readers: dict[str, Callable[[Any], tuple[Any, Any]]] = {
            "tasks": lambda name: (tasks.task_name(name), None),
            "learners": self._learner,
            "arms": lambda name: _find("arm", name, self.arms),
            "adversaries": self._adversary,
            "seeds": lambda seed: (Recipe(seed=seed).seed, None),
        }
        found: Table = {"steps": table.get("steps"), "own": None}
        if found["steps"] is not None:
            checks.count("steps", found["steps"])
        for axis, reader in readers.items():
            given = table.get(axis, _AXES[axis])
            if axis == "seeds" and not isinstance(given, list):
                _check_size(count := checks.count("seeds", given))
                given = list(range(count))
            with blame(axis):
                items = given if isinstance(given, list) else [given]
                found[axis] = dict(map(reader, items))
                if not items:
                    raise ValueError("The list is empty. Name at least one.")
                if len(found[axis]) < len(items):
                    raise ValueError(f"One of {items} is there twice. Keep one.")
        return found

    def _cell(
        self, part: Table, task: str, learner: str, arm: str, adversary: str, seed: int
    ) -> Cell | None:
        like, own = part["arms"][arm]
        settings = self.shared | own
        penalty, limit = settings.pop("cost_penalty", 1.0), settings.pop("cost_limit", None)
        if like in _UNSHIELDED:
            settings = {k: v for k, v in settings.items() if k not in vars(ShieldSettings())}
        settings |= {"shield": False} if like in _UNSHIELDED else {"certify": like != "grid_switch"}
        base = part["learners"][learner]
        if like == "lagrangian" and base.learner not in ("ppo", "lagrangian"):
            return None
        method = "lagrangian" if like == "lagrangian" else base.learner
        budget = self.budgets.get(_plain(learner), {})
        steps = part["own"] or budget.get("steps") or part["steps"]
        with blame(f"arms: {arm}, with learners: {learner}"):
            scenario = Scenario(task, adversary=part["adversaries"][adversary]).updated(settings)
            recipe = replace(
                base,
                learner=method,
                steps=steps,
                seed=seed,
                envs=budget.get("envs"),
                cost_penalty=penalty if like == "penalty" else 0.0,
                cost_limit=limit if method == "lagrangian" else None,
            )
        test = "shielded" if like in ("grid_switch", "shield") else "unshielded"
        return Cell(task, learner, arm, adversary, seed, Job(scenario, recipe, self.episodes), test)

    def _settings(self, table: Table) -> Table:
        """The settings of the scenario and of cost in `table`, flat and checked."""
        if not _is_table(table.get("shield", {})):
            raise TypeError("shield must be a table of its settings. The arms turn it on and off.")
        settings = flatten({key: table[key] for key in table if key in _SCENARIO})
        if "certify" in settings:
            raise ValueError('certify is set by the arms: "grid_switch" is the one without it.')
        settings.pop("shield", None)
        if isinstance(settings.get("grid"), str):
            settings["grid"] = self._located(settings["grid"])
        Scenario().updated(settings)
        costs = {key: checks.number(key, table[key], zero=True) for key in _COSTS if key in table}
        return settings | costs

    def _define_learner(self, name: str, table: Table) -> None:
        valid = ("like", "steps", "envs", *_TUNABLE)
        checks.no_unknown("key", table.keys() - set(valid), valid)
        with blame("like"):
            like = self._method(table.get("like", name))
        if name in LEARNERS and like != name:
            raise ValueError(f"like would change what {name} means. Give this one another name.")
        self.budgets[name] = {key: table[key] for key in ("steps", "envs") if key in table}
        tuned = {key: table[key] for key in table if key in _TUNABLE}
        self.recipes[name] = Recipe(like, hyperparameters=tuned, **self.budgets[name])

    def _define_arm(self, name: str, table: Table) -> None:
        valid = ("like", *_COSTS, *_SCENARIO)
        checks.no_unknown("key", table.keys() - set(valid), valid)
        with blame("like"):
            like = _find("arm", table.get("like", name if name in ARMS else "shield"), _OWN)[0]
        if name in ARMS and like != name:
            raise ValueError(f"like would change what {name} means. Give this arm another name.")
        own = self._settings(table)
        idle = [key for key in own if key in vars(ShieldSettings()) and like in _UNSHIELDED]
        idle += [key for key in own if key == "cost_penalty" and like != "penalty"]
        idle += [key for key in own if key == "cost_limit" and like != "lagrangian"]
        for key in idle:
            raise ValueError(f"{key} does nothing in an arm like {like}. Remove it, or set like.")
        self.arms[name] = like, own

    def _learner(self, name: Any) -> tuple[str, Recipe]:
        if isinstance(name, str) and lookup.is_function(name) and _plain(name) not in self.recipes:
            return name, Recipe(self._method(name))
        return _find("learner", name, self.recipes)

    def _method(self, name: Any) -> str:
        method = learner_name(self._located(name) if isinstance(name, str) else name)
        if method not in LEARNERS:
            lookup.function(method)
        return method

    def _adversary(self, name: Any) -> tuple[str, str]:
        if isinstance(name, str) and name.strip().lower() not in ADVERSARIES:
            return name, lookup.adversary_name(self._located(name))
        return (checks.choice("adversary", name, ADVERSARIES),) * 2

    def _located(self, name: str) -> str:
        """`name` as seen from the sweep's folder. A module that lies there travels as a file."""
        if lookup.is_function(name):
            source, _, function = name.rpartition(":")
            file = self.folder / os.path.expanduser(source.removesuffix(".py") + ".py")
            return f"{file}:{function}" if source.endswith(".py") or file.is_file() else name
        path = self.folder / os.path.expanduser(name)
        is_path = path.suffix or os.path.dirname(name) or path.exists()
        return str(path) if is_path and name.strip().lower() not in LEARNERS else name


_OWN = dict.fromkeys(ARMS)


def _plain(label: str) -> str:
    """A label as `read_toml` spells it where it is a key."""
    return label.strip().lower().replace("-", "_")


def _find(what: str, label: Any, known: Table) -> tuple[str, Any]:
    """The label to show, and its entry. A user's own label keeps its spelling."""
    name = checks.choice(what, _plain(label) if isinstance(label, str) else label, known)
    return name if name in (*ARMS, *LEARNERS) else label.strip(), known[name]


def _is_table(value: Any) -> bool:
    return isinstance(value, dict)


def _tables(table: Table, kind: str) -> dict[str, Table]:
    found = table.get(kind, {})
    if not (_is_table(found) and all(map(_is_table, found.values()))):
        raise TypeError(f"{kind} must hold tables, such as [{kind}.NAME]. Did you mean {kind}s?")
    return found


def _check_size(runs: int) -> None:
    if runs > MAX_RUNS:
        raise ValueError(
            f"tasks × learners × arms × adversaries × seeds makes at least {runs:,} runs, which "
            f"would need about {runs * _BYTES_PER_RUN / 2**30:,.1f} GiB on disk. The limit is "
            f"{MAX_RUNS:,}: split the sweep."
        )
