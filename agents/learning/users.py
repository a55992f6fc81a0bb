"""Train with a user's learner, and keep what it has learned even if it never returns.

A learner is `learn(envs, steps, seed) -> policy`. An SB3 model that learns on `SB3VecEnv(envs)` is
also saved as it goes, and resumed.
"""

import copyreg
import io
import os
import pickle
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any

import cloudpickle

from hcwgym import stored
from hcwgym.core import loading

from ..policies import files, models
from ..policies.networks import Network
from ..policies.policy import Shaped
from .runs import Run
from .state import Training
from .wrappers import BudgetSpent, Recorder, shaped

_ONE_AT_A_TIME = threading.RLock()
_LOCKS = {type(make()): make for make in (threading.Lock, threading.RLock)}


def learn(training: Training) -> Run:
    """Call the learner. A signal reaches it as a KeyboardInterrupt, which it may catch."""
    recipe, recorder, stop = training.recipe, training.recorder, training.stop
    name, learner = recipe.to_dict()["learner"], recipe.learner
    learner = learner if callable(learner) else loading.function(learner, fresh=True)
    envs, watch = shaped(training.envs, *recipe.acting), _Watch(training)
    envs.reset(seed=recipe.seed)  # so that its own unseeded resets repeat
    steps = (recipe.steps - recorder.steps) // recipe.acting[1]
    steps -= steps % envs.num_envs if recipe.strict else 0
    try:
        with watch.watching():
            if stop.signal is not None:
                raise KeyboardInterrupt
            policy = learner(envs, steps, recipe.seed)
    except BudgetSpent:
        if (policy := watch.model) is None:
            raise ValueError(
                f"The learner {name} was stopped at its budget of {recipe.steps:,} steps, and has "
                "given no policy. It must return after `steps` steps, summed over its envs, or "
                "catch KeyboardInterrupt and return what it has."
            ) from None
    except KeyboardInterrupt:
        stop.signal = stop.signal or signal.SIGINT
        if watch.waiting or not recorder.steps:  # the folder may hold more than this process
            raise
        if (policy := watch.model) is None:
            warnings.warn(
                "Only the curve is kept, since the learner is no Stable-Baselines3 model. To keep "
                "its policy, have it catch KeyboardInterrupt and return what it has.",
                stacklevel=2,
            )
            return training.keep(None, None, over=True)
    if watch.waiting:
        raise ValueError(
            f"Cannot resume from {training.folder}: the learner did not call a Stable-Baselines3 "
            "model's learn, so it began from nothing. The folder is as it was. Train anew with "
            "--overwrite."
        )
    if not (callable(policy) or models.is_model(policy)):
        raise TypeError(
            f"The learner {name} returned {policy!r}. It must return the trained policy: a "
            "function of an observation, or a Stable-Baselines3 model."
        )
    if stop.signal is not None and watch.model is not None and not _is_algorithm(policy):
        policy = watch.model  # from which the training can go on
    return watch.keep(policy, over=True)


class _Watch:
    """Knows the SB3 model that learns on the training's envs, to restore it and to save it."""

    def __init__(self, training: Training) -> None:
        self._training = training
        self.model: Any = None
        self.waiting = training.resumed  # for a model to put the folder's weights into

    @contextmanager
    def watching(self) -> Iterator[None]:
        recorder, stop = self._training.recorder, self._training.stop
        with ExitStack() as stack:
            recorder.for_sb3 = lambda: stack.enter_context(self._told_of_learning())
            recorder.before_step, stop.at_once = self._save_if_due, True
            try:
                yield
            finally:  # what follows is the saving
                stop.at_once = False
                recorder.before_step = recorder.for_sb3 = lambda: None

    @contextmanager
    def _told_of_learning(self) -> Iterator[None]:
        """SB3 tells an env nothing of its model, but every `learn` begins with this method."""
        from stable_baselines3.common.base_class import BaseAlgorithm

        def begin(model: Any, *arguments: Any, **options: Any) -> Any:
            if any(layer is self._training.recorder for layer in models.wrappers_of(model.env)):
                self._adopt(model)
            return usual(model, *arguments, **options)

        with _ONE_AT_A_TIME:
            usual, BaseAlgorithm._setup_learn = BaseAlgorithm._setup_learn, begin  # type: ignore[method-assign, assignment]
            try:
                yield
            finally:
                BaseAlgorithm._setup_learn = usual  # type: ignore[method-assign]

    def _adopt(self, model: Any) -> None:
        from . import checkpoints

        self.model, folder = model, self._training.folder
        if self.waiting and folder is not None:
            with self._training.stop.held():
                checkpoints.restore(model, folder)
                self.waiting = False

    def _save_if_due(self) -> None:
        if self.model is not None and self._training.checkpoint_is_due():
            self.keep(self.model, over=False)

    def keep(self, policy: Any, over: bool) -> Run:
        flown = Shaped(policy, *self._training.recipe.acting)
        return self._training.keep(
            policy if flown[1:] == (0, 1) else flown,
            lambda run, folder: _write(flown, run, folder),
            over=over,
            changed=not _is_algorithm(policy) or bool(policy._n_updates),
        )


def _write(flown: Shaped, run: Run, folder: Path) -> None:
    if _is_algorithm(policy := flown.policy):
        from . import checkpoints

        try:
            checkpoints.write(flown, policy.save, run, folder)
        except (TypeError, pickle.PicklingError):  # the network alone may still be kept
            (folder / files.MODEL).unlink(missing_ok=True)
            policy = policy.policy
        else:
            for layer in models.wrappers_of(policy.env):
                if "ret_rms" in vars(layer):  # in SB3's own format, for use without hcwgym
                    layer.save(folder / models.STATISTICS)
            return
    if not isinstance(run.policy, Network):
        with (folder / files.PICKLE).open("wb") as file:
            pickler = _Pickler(file)
            pickler.dump(stored.stamp("policy") | models.note_of(flown) | {"policy": policy})
        if pickler.left_out:
            warnings.warn(
                f"The policy is saved without its {', '.join(sorted(pickler.left_out))}, which "
                "cannot be pickled. Each is None when it is loaded.",
                stacklevel=2,
            )


class _Pickler(cloudpickle.Pickler):
    """Keeps all of a policy that can be kept, so that one open file does not cost its weights."""

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self.left_out: set[str] = set()

    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if isinstance(obj, Recorder):  # which a policy often holds, and never needs
            names = ("single_observation_space", "single_action_space", "num_envs")
            return SimpleNamespace, (), {name: getattr(obj, name) for name in names}
        if kind.__module__ == "stable_baselines3.common.logger":
            return SimpleNamespace, ()
        if kind in _LOCKS:
            return _LOCKS[kind], ()
        if isinstance(obj, io.TextIOWrapper) and (obj.closed or obj.writable()):  # a log
            return open, (os.devnull, "w")
        if isinstance(obj, type | FunctionType):
            return super().reducer_override(obj)
        try:
            reduce = self.dispatch_table.get(kind)
            return reduce(obj) if reduce else obj.__reduce_ex__(self.proto)
        except Exception:  # the user's object can raise anything
            if getattr(obj, "__dict__", None) and kind.__new__ is object.__new__:
                return copyreg.__newobj__, (kind,), vars(obj)  # type: ignore[attr-defined]
            self.left_out.add(kind.__name__)
            return type(None), ()


def _is_algorithm(found: Any) -> bool:
    """Whether it is an SB3 model, without importing torch."""
    return any(kind.__name__ == "BaseAlgorithm" for kind in type(found).__mro__)
