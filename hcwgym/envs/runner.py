"""Runs a task over a batch of envs: its kernels first, and then its numpy methods."""

import functools
import operator
import warnings
from typing import Any

import numpy as np

from hcwgym.constraints import all_of, margins_of
from hcwgym.core.checks import Floats
from hcwgym.core.jit import OnAllCores, Record, inline, kernel, named, record
from hcwgym.envs import calls, observations, starts
from hcwgym.envs.batch import INFO, Batch
from hcwgym.envs.kernels import LEFT, OVER, REWARD, SUCCESS, TERMINATED, Flags, Records, Steps
from hcwgym.envs.observations import Observation
from hcwgym.game import Game, tanks
from hcwgym.physics import vectors as vec
from hcwgym.tasks.compiled import kernels_of
from hcwgym.tasks.task import Task, overrides

_THREADED_FROM = 768  # scoring is light work
_REDRAWS = 16  # of a start that breaks a constraint
_METHODS = ("starts", "new_memory", "rewards", "terminations", "successes", "observations", "infos")


@inline
def _blind(task: Record, estimate: Floats, steps: int, memory: Floats, obs: Any) -> None:
    pass


@functools.cache
def _evaluator(begin: Any, score: Any, observe: Any, layout: np.dtype) -> OnAllCores:
    def evaluate(
        start: int,
        stop: int,
        packed: Records,
        crafts: Records,
        steps: Steps,
        states: Floats,
        estimates: Floats,
        shares: Floats,
        memory: Floats,
        scores: Floats,
        flags: Flags,
        obs: Observation,
    ) -> None:
        task = packed[0]
        for row in range(max(start, 0), stop):
            step = steps[row]
            if step == OVER:
                continue
            if step == 0:
                begin(task, crafts[row].own, states[row], memory[row])
            else:
                share = vec.get(shares[row], 0, task.dimensions)
                reward, ends, success = score(
                    task, crafts[row].own, states[row], share, step, memory[row]
                )
                scores[REWARD, row] = 0.0 if flags[LEFT, row] else reward
                flags[TERMINATED, row] |= ends
                flags[SUCCESS, row] = success
            observe(task, estimates[row], step, memory[row], obs[row])

    return OnAllCores(kernel(named(evaluate, begin, score, observe, layout)), _THREADED_FROM)


class TaskRunner:
    """A task, fitted to one game. A planner has no use for observations, and can do without."""

    def __init__(self, task: Task, game: Game, observes: bool = True) -> None:
        self.task, self.game, self.observes = task, game, observes
        self.compiled = kernels_of(task)
        self.constants = record(self.compiled.constants(game))
        self.methods = {name for name in _METHODS if overrides(task, name)}
        if task is not self.compiled and task.goal_position(game) is not None:
            self.methods.add("successes")
        # A built-in task's `infos` writes to nothing and cannot fail, so it waits to be asked.
        built_in = task is self.compiled and type(task).infos.__module__.startswith("hcwgym.")
        self._notes_on_demand = built_in and self.methods == {"infos"}
        self.calls_back = bool(self.methods) and not self._notes_on_demand
        spare = float(self.constants["spare"][0])
        self.escapes = None if "starts" in self.methods else starts.table(game, spare)
        self.memory_size = calls.sizes(task, game)[0]
        self.own, self.seen = observations.parts(task, game)
        self.observation_size = self.own + (2 * self.seen + game.delay) * game.dimensions
        self.observation_size += len(tanks(game))

    @functools.cached_property
    def _kernel(self) -> OnAllCores:
        task = self.compiled
        observe = _blind if "observations" in self.methods or not self.observes else task.observe
        return _evaluator(task.begin, task.score, observe, self.constants.dtype)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kernel"}

    def draw(self, batch: Batch, rows: Steps) -> None:
        """Write the starts of `rows`. A compiled task draws again until they keep every rule."""
        self._draw(batch, rows)
        if not self.game.constraints:
            return
        rules = all_of(self.game)
        for left in range(0 if self.escapes is None else _REDRAWS, -1, -1):
            broken = margins_of(rules, batch.states[rows, : 2 * batch.dimensions]) < 0
            rows = rows[broken.any(axis=1)]
            if not len(rows):
                return
            if left:
                self._draw(batch, rows)
        warnings.warn(
            f"A start of the task {self.task.name} breaks {rules[broken.any(axis=0).argmax()]}. "
            'Loosen that, choose another task, or reset with options={"state": ...}.',
            stacklevel=2,
        )

    def _draw(self, batch: Batch, rows: Steps) -> None:
        if self.escapes is not None:
            starts.draw(self.task, rows, self.escapes, self.constants, batch.crafts, batch.states)
            return
        for row, key in zip(rows, batch.crafts["key"][rows].tolist(), strict=True):
            batch.states[row] = calls.start(self.task, self.game, key)[0]

    def evaluate(
        self, batch: Batch, rules: Records, steps: Steps, shares: Floats, rng: np.random.Generator
    ) -> None:
        """Score and observe the envs whose `steps` are not OVER. Those at zero have just begun."""
        estimates = batch.estimates()
        self._kernel[batch.count](
            self.constants, batch.crafts, steps, batch.states, estimates, shares,
            batch.memory, batch.scores, batch.flags, batch.obs,
        )  # fmt: skip
        if self.observes and self.observation_size > self.own:
            observations.append[batch.count](
                rules, batch.crafts, steps, estimates, batch.queues, self.own, self.seen, batch.obs
            )
        if self.calls_back:
            self._call_methods(batch, steps, estimates, rng)

    def notes(self, batch: Batch) -> dict[str, Any]:
        """The task's own keys of `info`. Copy what you keep."""
        if self._notes_on_demand:
            return calls.call(self.task, "infos", self.game, batch.states, memory=batch.memory)
        return batch.notes

    def _call_methods(
        self, batch: Batch, steps: Steps, estimates: Floats, rng: np.random.Generator
    ) -> None:
        rows = np.flatnonzero(steps != OVER)
        if not len(rows):
            return
        task, count, methods = self.task, len(rows), self.methods
        flying = operator.methodcaller("take", rows, 0)  # quicker than indexing
        offers: dict[str, Any] = {"memory": flying(batch.memory), "steps": steps[rows], "rng": rng}

        def ask(method: str, inputs: list[Floats], *size: int, most: float = np.inf) -> Floats:
            answer = calls.call(task, method, self.game, *map(flying, inputs), **offers)
            return calls.checked(task, method, answer, (count, *size), most)

        if steps[rows[0]] == 0:
            if "new_memory" in methods:
                offers["memory"] = ask("new_memory", [batch.states], self.memory_size)
        else:
            if "rewards" in methods:
                batch.scores[REWARD, rows] = ask("rewards", [batch.states, batch.controls])
            if "terminations" in methods:
                batch.flags[TERMINATED, rows] |= ask("terminations", [batch.states]) != 0
            if "successes" in methods:
                batch.flags[SUCCESS, rows] = ask("successes", [batch.states]) != 0
        if "observations" in methods:
            own = ask("observations", [estimates], self.own, most=calls.LARGEST_OBSERVATION)
            batch.obs[rows, : self.own] = own
        if "infos" in methods:
            before = batch.notes if batch.started else None
            notes = calls.infos(task, self.game, flying(batch.states), before, **offers)
            if before is None:
                calls.refuse_taken_keys(task, notes, {*INFO, *batch.further_info()})
            batch.note(rows, notes)
        batch.memory[rows] = offers["memory"]
