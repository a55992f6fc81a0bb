"""One training with its evaluation, in a form that can travel to a worker and back."""

import hashlib
import json
import tempfile
import threading
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import hcwgym
from agents import lookup
from agents.evaluation.rollouts import Episodes, evaluate
from agents.learning import Recipe, runs, train
from agents.learning.loading import policy_file
from agents.scenario import Scenario
from hcwgym.envs.rules import ADVERSARIES

FORMAT, VERSION, RESULT = "hcwgym evaluation", 1, "evaluation.json"
# A user's learner may draw from global generators too, and Dask's workers can have many threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Job:
    """`carried` holds the contents of the files that the settings name, for a remote worker."""

    scenario: Scenario
    recipe: Recipe
    episodes: int
    tensorboard: bool = False
    carried: dict[str, bytes] = field(default_factory=dict, repr=False)
    version: str = hcwgym.__version__

    def files(self) -> dict[str, tuple[Path, str]]:
        """By setting, the file that it names, and what follows the file in the setting."""
        shield = self.scenario.shield
        named = {
            "learner": self.recipe.learner,
            "adversary": self.scenario.adversary,
            "grid": shield and shield.grid,
        }
        found = {}
        for setting, name in named.items():
            if isinstance(name, str) and lookup.is_function(name):
                source, _, function = name.rpartition(":")
                if source.endswith(".py"):
                    found[setting] = Path(source), f":{function}"
            elif isinstance(name, str) and setting != "learner" and name not in ADVERSARIES:
                found[setting] = policy_file(name) if setting == "adversary" else Path(name), ""
        return found

    @cached_property
    def key(self) -> str:
        """A digest of all that decides the result. Files count by their contents, not place."""
        marks = {
            setting: _digest(path.read_bytes()) + rest
            for setting, (path, rest) in self.files().items()
        }
        scenario = self.scenario.to_dict()
        tables = [scenario, scenario["shield"] or {}, self.recipe.to_dict()]
        for table in tables:
            table.update({setting: marks[setting] for setting in table.keys() & marks.keys()})
        return _digest(json.dumps([tables, self.episodes], sort_keys=True).encode())

    def packed(self) -> Self:
        """A copy that needs no file from this machine."""
        carried = {
            f"{setting}{path.suffix}{rest}": path.read_bytes()
            for setting, (path, rest) in self.files().items()
        }
        return replace(self, carried=carried)

    def unpacked(self, folder: Path) -> tuple[Scenario, Recipe]:
        """The settings, pointing at the carried files, which this writes to `folder`."""
        moved = {}
        for name, data in self.carried.items():
            file = folder / name.partition(":")[0]
            file.write_bytes(data)
            moved[file.stem] = str(folder / name)
        recipe = replace(self.recipe, learner=moved.pop("learner", self.recipe.learner))
        return self.scenario.updated(moved), recipe


def execute(job: Job) -> dict[str, bytes]:
    """Train and evaluate. Returns the files of the run folder, so that no disk need be shared."""
    if job.version != hcwgym.__version__:
        raise ValueError(
            f"The worker has hcwgym {hcwgym.__version__}, and the sweep {job.version}. "
            "Install the same version on both."
        )
    with _ONE_AT_A_TIME, tempfile.TemporaryDirectory(prefix="hcwgym-") as scratch:
        scenario, recipe = job.unpacked(Path(scratch))
        folder = Path(scratch, "run")
        run = train(scenario, recipe, folder, tensorboard=job.tensorboard)
        # A policy that trained under a shield is also flown without it.
        tests = {"unshielded": scenario.unshielded()}
        tests |= {} if scenario.shield is None else {"shielded": scenario}
        result = {
            name: _measures(evaluate(test, run.policy, job.episodes, recipe.seed))
            for name, test in tests.items()
        }
        runs.write_json(folder / RESULT, {"format": FORMAT, "version": VERSION} | result)
        as_asked = replace(run, scenario=job.scenario, recipe=job.recipe)
        runs.write_json(folder / runs.RECORD, as_asked.to_dict())
        files = filter(Path.is_file, folder.rglob("*"))
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def _measures(episodes: Episodes) -> dict[str, Any]:
    certified = episodes.uncertified_steps == 0
    return {
        "episodes": len(episodes),
        "return": float(episodes.returns.mean()),
        "cost": float(episodes.cost.mean()),
        "success": float(episodes.success.mean()),
        "delta_v": float(episodes.delta_v.mean()),
        "intervention_rate": float(episodes.intervention_rate.mean()),
        "min_separation": float(episodes.least_separation.min()),
        "entries": int(episodes.entered.sum()),
        "certified_entries": int((episodes.entered & certified).sum()),
        "uncertified_steps": int(episodes.uncertified_steps.sum()),
    }


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]
