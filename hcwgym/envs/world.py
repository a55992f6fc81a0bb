"""The state of a batch of envs, and the checks that stand between callers and the kernels."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from gymnasium import error, spaces
from numpy.typing import NDArray

from hcwgym import tasks
from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.envs import kernels, rules

Observation = NDArray[np.float32]
Rows = NDArray[np.int64]
# Past this a squared distance loses the keep-out in its rounding.
_LARGEST_START = 1e12


class Guard(Protocol):
    """A shield's way into an env. It acts below every wrapper, so none can undo its work."""

    def before(self, world: "World", actions: Floats) -> None:
        """Replace unsafe actions in place."""

    def after(self, world: "World") -> dict[str, Any]:
        """See the new states, and return what to add to `info`."""


class World:
    """`count` independent encounters under the same settings."""

    def __init__(self, settings: rules.Settings, count: int, max_steps: int = 0) -> None:
        self.settings, self.game, self.count = settings, settings.game, count
        self.dimensions = self.game.dimensions
        self.rules = rules.pack(settings, max_steps)
        self.crafts = np.zeros(count, kernels.CRAFT)
        self.steps = np.zeros(count, np.int64)
        self.states = np.zeros((count, 2 * self.dimensions))
        self.errors = np.zeros_like(self.states)
        self.noisy = rules.noisy(self.game)
        # Whether a step runs the user's code, which can fail halfway.
        self.calls_back = callable(settings.adversary) or callable(settings.navigation)
        self.started = False

    def spaces(self) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
        """The observation and action space of one env."""
        limit, dimensions = kernels.OBSERVATION_LIMIT, self.dimensions
        return spaces.Box(-limit, limit, (2 * dimensions,)), spaces.Box(-1.0, 1.0, (dimensions,))

    def estimates(self) -> Floats:
        """The states as Player 1 knows them. Do not write to the result."""
        return self.states + self.errors if self.noisy else self.states

    def check_states(self, value: Any) -> Floats:
        """One state for all envs, or one for each."""
        states = checks.states(value, self.dimensions)
        if states.ndim == 2 and len(states) != self.count:
            raise ValueError(
                f"Got {len(states)} states for {self.count} env(s). Give one for each."
            )
        if np.abs(states).max() > _LARGEST_START:
            raise ValueError(f"The state is beyond {_LARGEST_START:g}. Its units are m and m/s.")
        return states

    def read_options(self, options: dict[str, Any] | None) -> Floats | None:
        """The starts that reset options ask for, if any."""
        if options is None:
            return None
        if not isinstance(options, dict):
            raise TypeError(f'options must be a dict, such as {{"state": ...}}, got {options!r}.')
        checks.no_unknown("reset option", [key for key in options if key != "state"], ["state"])
        return self.check_states(options["state"]) if "state" in options else None

    def start(self, keys: Any, states: Floats | None, rng: np.random.Generator) -> Observation:
        """Reset every env, with new random streams."""
        obs = np.empty(self.states.shape, np.float32)
        with self.all_or_nothing(rng):
            self.crafts["key"] = keys
            if states is not None:
                self.states[:] = states
            self.restart(np.arange(self.count), obs, rng, sample=states is None)
        self.started = True
        return obs

    def restart(
        self, rows: Rows, obs: Observation, rng: np.random.Generator, sample: bool = True
    ) -> None:
        """Begin the next episode in `rows`, and write their observations to `obs`."""
        kernels.reset(
            rows, sample, self.rules, self.crafts, self.steps, self.states, self.errors, obs
        )
        if self.calls_back:
            self._ask_navigation(rows, obs, rng)

    def step(
        self, actions: Floats, rng: np.random.Generator, guard: Guard | None
    ) -> tuple[Observation, Floats]:
        """Fly one step. Returns observations, and a report with the columns in `kernels`."""
        if not self.started:
            raise error.ResetNeeded("Call reset before step.")
        if guard is not None:
            guard.before(self, actions)
        elif not np.isfinite(actions).all():
            self._refuse_nan(actions)
        obs = np.empty(self.states.shape, np.float32)
        report = np.zeros((self.count, kernels.COLUMNS))
        if not self.calls_back:
            self._fly(actions, obs, report)
            return obs, report
        rows = np.flatnonzero(self.steps != kernels.OVER)
        with self.all_or_nothing(rng):
            self._ask_adversary(rows, actions, report, rng)
            self._fly(actions, obs, report)
            self._ask_navigation(rows, obs, rng)
        return obs, report

    @contextmanager
    def all_or_nothing(self, rng: np.random.Generator) -> Iterator[None]:
        """Put the envs back as they were if the block raises."""
        arrays = self.crafts, self.steps, self.states, self.errors
        saved, stream = [array.copy() for array in arrays], rng.bit_generator.state
        try:
            yield
        except BaseException:
            for array, old in zip(arrays, saved, strict=True):
                array[:] = old
            rng.bit_generator.state = stream
            raise

    def _fly(self, actions: Floats, obs: Observation, report: Floats) -> None:
        step = kernels.step_linear if self.settings.dynamics == "hcw" else kernels.step_orbital
        arrays = self.rules, self.crafts, self.steps, self.states, self.errors
        step(self.count, *arrays, actions, obs, report)

    def _refuse_nan(self, actions: Floats) -> None:
        bad = np.flatnonzero(~np.isfinite(actions).all(axis=1) & (self.steps != kernels.OVER))
        if len(bad):
            where = f" of env {bad[0]}" if self.count > 1 else ""
            raise ValueError(
                f"The action{where} holds NaN or infinity: {actions[bad[0]]}. "
                "Pass numbers in [-1, 1], and check whether the policy has diverged."
            )

    def _ask_adversary(
        self, rows: Rows, actions: Floats, report: Floats, rng: np.random.Generator
    ) -> None:
        adversary = self.settings.adversary
        if callable(adversary):
            controls = np.clip(actions[rows], -1, 1) * self.game.max_thrust
            pushes = _ask("adversary", adversary, self.dimensions, rng, self.states[rows], controls)
            report[rows, kernels.DISTURBANCE : kernels.DISTURBANCE + self.dimensions] = pushes

    def _ask_navigation(self, rows: Rows, obs: Observation, rng: np.random.Generator) -> None:
        navigation, game, limit = self.settings.navigation, self.game, kernels.OBSERVATION_LIMIT
        if callable(navigation):
            bound = np.repeat([game.position_error, game.velocity_error], self.dimensions)
            errors = _ask("navigation", navigation, len(bound), rng, self.states[rows])
            self.errors[rows] = np.clip(errors, -bound, bound)
            seen = self.estimates()[rows] / tasks.observation_scale(game)
            obs[rows] = np.clip(seen, -limit, limit)


def _ask(name: str, function: Any, size: int, rng: np.random.Generator, *inputs: Floats) -> Floats:
    """Call the user's function for each env, or once if it has `batched = True`."""
    what, shape = f"What the {name} returns", (len(inputs[0]), size)
    if getattr(function, "batched", False) and shape[0]:
        answers = checks.shaped(what, function(*inputs, rng), shape)
    else:
        rows = zip(*inputs, strict=True)
        each = [checks.shaped(what, function(*row, rng), (size,)) for row in rows]
        answers = np.reshape(each, shape)
    if not np.isfinite(answers).all():
        raise ValueError(f"The {name} returned NaN or infinity. It must return finite numbers.")
    return answers
