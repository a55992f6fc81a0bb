"""One training, from a scenario and a recipe to a run folder."""

import functools
import os
import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from agents import lookup
from agents.learning import runs
from agents.learning.recipe import LEARNERS, Recipe
from agents.learning.runs import Run
from agents.learning.wrappers import CostPenalty, Point, Recorder, Relay, SecondPlayer
from agents.policies import load_policy
from agents.scenario import Scenario


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a training. `run` holds what it had learned, which has been saved."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self.run = run


def train(
    scenario: Scenario | None = None,
    recipe: Recipe | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    against: Any = None,
    overwrite: bool = False,
    tensorboard: bool = False,
    progress: Callable[[Point], None] | None = None,
) -> Run:
    """Train Player 1 in `scenario`, or Player 2 `against` a frozen policy.

    Args:
        out: The run folder to write. It must be new or empty, unless `overwrite` is set.
        against: Anything that `load_policy` takes. It flies Player 1, under the scenario's shield
            if there is one, and the learner takes the place of the scenario's adversary.
        tensorboard: Also write TensorBoard logs to the run folder.
        progress: Called with each new point of the learning curve.
    """
    scenario = Scenario() if scenario is None else scenario
    recipe = Recipe() if recipe is None else recipe
    if not (isinstance(scenario, Scenario) and isinstance(recipe, Recipe)):
        raise TypeError(
            f'train takes a Scenario and a Recipe, such as train(Scenario("Inspect"), '
            f'Recipe("sac")), got {scenario!r} and {recipe!r}.'
        )
    if tensorboard:
        if out is None:
            raise ValueError("TensorBoard logs go to the run folder. Give one as out.")
        import tensorboard as _  # noqa: F401  (so that its absence is told before any work)
    folder = None if out is None else Path(out).expanduser()
    with ExitStack() as stack:
        if folder is not None:
            stack.enter_context(runs.claimed(folder))
            _check_free(folder, overwrite)
        envs, recorder, rival = _envs(scenario, recipe, against)
        stack.callback(envs.close)
        if progress is not None:
            recorder.listeners.append(progress)
        logs = folder / runs.LOGS if folder is not None and tensorboard else None
        if folder is not None:  # an older run's curves would be drawn as this one's
            shutil.rmtree(folder / runs.LOGS, ignore_errors=True)
        learn = _built_in if recipe.learner in LEARNERS else _users_own
        learned = learn(envs, recipe, recorder, 1 if rival is None else 2, logs, stack)
        save_model = learned.pop("save_model")
        if rival is not None:
            scenario = replace(scenario, adversary="none")
        run = Run(scenario, recipe, curve=recorder.curve, against=rival, **learned)
        if folder is not None:
            runs.save(run, folder, save_model)
    if run.interrupted:
        raise Interrupted(run)
    return run


def _check_free(folder: Path, overwrite: bool) -> None:
    names = {path.name for path in runs.contents(folder)}
    if runs.RECORD not in names and names - {runs.LOGS, runs.POLICY, runs.MODEL, runs.CURVE}:
        raise ValueError(f"{folder} holds files, and is not a run folder. Choose a new folder.")
    if names and not overwrite:
        raise ValueError(
            f"The run folder {folder} exists. Choose another, or replace it with --overwrite."
        )


def _envs(scenario: Scenario, recipe: Recipe, against: Any) -> tuple[Any, Recorder, str | None]:
    """What the learner steps, the recorder inside it, and the name of the frozen policy."""
    if against is None:
        recorder = Recorder(scenario, recipe.envs, recipe.steps)
        penalised = CostPenalty(recorder, recipe.cost_penalty) if recipe.cost_penalty else recorder
        return penalised, recorder, None
    if recipe.cost_penalty or recipe.cost_limit is not None:
        raise ValueError(
            "Player 2 gains from cost, so it takes no cost_penalty and no cost limit. "
            "Train it with ppo, sac or td3."
        )
    if not scenario.game.max_disturbance:
        raise ValueError("With max_disturbance=0, Player 2 has nothing to learn. Give it thrust.")
    policy, relay = load_policy(against, scenario.task, scenario.game, seed=recipe.seed), Relay()
    if scenario.shield is not None:
        scenario = scenario.updated(penalty=0.0)  # that is Player 1's lesson, and no harm
    recorder = Recorder(replace(scenario, adversary=relay), recipe.envs, recipe.steps)
    return SecondPlayer(recorder, policy, relay, scenario.game), recorder, policy.name


def _built_in(
    envs: Any, recipe: Recipe, recorder: Recorder, player: int, logs: Path | None, stack: ExitStack
) -> dict[str, Any]:
    from agents.learning import learners

    stack.enter_context(learners.repeatable())
    model = learners.build(envs, recipe)
    model.set_logger(stack.enter_context(learners.logger(logs, recorder)))
    stop, start = stack.enter_context(_ctrl_c()), time.perf_counter()
    learners.learn(model, recipe.steps, stop)
    recorder.mark()
    return {
        "policy": learners.network(model, player),
        "seconds": time.perf_counter() - start,
        "interrupted": stop.is_set(),
        "reward_scale": learners.reward_scale(model),
        "save_model": functools.partial(learners.save, model),
    }


def _users_own(
    envs: Any, recipe: Recipe, recorder: Recorder, player: int, logs: Path | None, stack: ExitStack
) -> dict[str, Any]:
    learn = recipe.learner if callable(recipe.learner) else lookup.function(recipe.learner)
    if logs is not None:
        from agents.learning import learners

        stack.enter_context(learners.logger(logs, recorder))
    envs.reset(seed=recipe.seed)  # so that its own unseeded resets repeat
    start = time.perf_counter()
    policy = learn(envs, recipe.steps, recipe.seed)
    recorder.mark()
    is_model = hasattr(policy, "predict")
    if not (callable(policy) or is_model):
        raise TypeError(
            f"The learner {recipe.to_dict()['learner']} returned {policy!r}. It must return the "
            "trained policy: a function of an observation, or a Stable-Baselines3 model."
        )
    return {
        "policy": policy,
        "seconds": time.perf_counter() - start,
        "save_model": getattr(policy, "save", None) if is_model else None,
    }


@contextmanager
def _ctrl_c() -> Iterator[threading.Event]:
    """Turn Ctrl-C into a flag, so that it lands in no update and no write. A third one lands."""
    asked, presses = threading.Event(), iter(range(2))

    def ask(*_: Any) -> None:
        asked.set()
        if next(presses, None) is None:
            raise KeyboardInterrupt

    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, ask)
    try:
        yield asked
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
