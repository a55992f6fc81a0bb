"""What an attack found: its totals, and an episode that failed, which replays into totals."""

import json
import math
import os
import statistics
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from agents.attack.flight import COUNTS, FAULTS, Arena
from agents.scenario import Scenario
from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.core.files import write_text
from hcwgym.game import state_size
from shields import Shield

_FORMAT, _VERSION = "hcwgym attack case", 2


@dataclass(frozen=True)
class Findings:
    """The totals of an attack. Those of several attacks add up with `+`.

    Attributes:
        episodes: Episodes flown, each from a certified start.
        steps: Steps flown under the guarantee.
        uncertified_steps: Steps flown outside it, after leaving the shield's range.
        interventions: Those of `steps` on which the action was replaced.
        entries: Episodes that entered the keep-out under the guarantee.
        lapses: Episodes that lost `certified` within the shield's range.
        false_alarms: Episodes in which a state that the game allows was called `unexpected`.
        least_clearance: The least separation under the guarantee less the keep-out radius, m.
        case: The deepest entry, or else another failure, if there was one.
        filter_interventions: Steps on which the scenario's filter changed the action.
        shield_interventions: Steps on which the shield changed what it was given.
        infeasible_steps: Steps on which the filter said that its problem had no solution.
        rammed: The clearance of each episode of a plain rammer from an easy start, m.
    """

    episodes: int = 0
    steps: int = 0
    uncertified_steps: int = 0
    interventions: int = 0
    entries: int = 0
    lapses: int = 0
    false_alarms: int = 0
    least_clearance: float = math.inf
    case: "Case | None" = None
    filter_interventions: int = 0
    shield_interventions: int = 0
    infeasible_steps: int = 0
    rammed: tuple[float, ...] = field(default=(), repr=False)

    @classmethod
    def of(cls, outcomes: Any) -> Self:
        """The totals of a batch of episodes."""
        counts: dict[str, Any] = {name: int(outcomes[name].sum()) for name in COUNTS}
        return cls(
            episodes=len(outcomes),
            entries=int(np.count_nonzero(outcomes["entry"])),
            lapses=int(np.count_nonzero(outcomes["lapse"])),
            false_alarms=int(np.count_nonzero(outcomes["false_alarm"])),
            least_clearance=float(outcomes["clearance"].min()),
            **counts,
        )

    @property
    def failed(self) -> bool:
        """Whether there was an entry, a lapse or a false alarm."""
        return bool(self.entries or self.lapses or self.false_alarms)

    @property
    def room(self) -> float | None:
        """The room given up: how far outside the keep-out the median rammer was stopped, m."""
        return statistics.median(self.rammed) if self.rammed else None

    def __add__(self, other: Self) -> Self:
        counts = {name: getattr(self, name) + getattr(other, name) for name in _SUMMED}
        closer, farther = sorted((self, other), key=lambda findings: findings.least_clearance)
        return type(self)(
            **counts,
            least_clearance=closer.least_clearance,
            case=closer.case or farther.case,
            rammed=self.rammed + other.rammed,
        )

    def to_dict(self) -> dict[str, Any]:
        """The totals as plain data for JSON. With no step flown, there is no least clearance."""
        least = self.least_clearance if self.steps else None
        counts = {name: getattr(self, name) for name in _SUMMED}
        return counts | {"least_clearance": least, "room": self.room}


_SUMMED = [item.name for item in fields(Findings) if item.type is int]


@dataclass(frozen=True, eq=False)
class Case:
    """Every move against a shield or a filter, up to the step at which it failed.

    Attributes:
        scenario: The game, the dynamics, the filter and the shield.
        blind: Whether the shield had a value grid that calls every state safe.
        fault: "entry", "lapse" or "false_alarm".
        plan: The scripts that made the moves, in words.
        start: The first estimate. The true start is this less the first error.
        phase: Where Player 2 starts, as a share of an orbit past its ascending node.
        errors: What navigation adds to the state at each step.
        proposals: The agent's thrust at each step, m/s².
        disturbances: Each object's push in each equal piece of each step, m/s².
        thrust_errors: The thrust error in each piece, as a share of its bound. None is zeros.
    """

    scenario: Scenario
    blind: bool
    fault: str
    plan: str
    start: Floats
    phase: float
    errors: Floats
    proposals: Floats
    disturbances: Floats
    thrust_errors: Floats | None = None

    def __post_init__(self) -> None:
        game, size = self.scenario.game, state_size(self.scenario.game)
        axes, pushes = game.dimensions, checks.floats("disturbances", self.disturbances)
        if pushes.ndim != 3 or not pushes.size:
            raise ValueError(f"disturbances must be (steps, pieces, axes), got {pushes.shape}.")
        steps, pieces = pushes.shape[:2]
        if self.thrust_errors is None:
            object.__setattr__(self, "thrust_errors", np.zeros((steps, pieces, axes)))
        shapes = {
            "start": (size,),
            "errors": (steps, size),
            "proposals": (steps, axes),
            "disturbances": (steps, pieces, size // 2),
            "thrust_errors": (steps, pieces, axes),
        }
        for name, shape in shapes.items():
            array = checks.shaped(name, getattr(self, name), shape)
            if not np.isfinite(array).all():
                raise ValueError(f"{name} must be finite.")
            object.__setattr__(self, name, array)
        bounds = np.repeat([game.position_error, game.velocity_error], axes)
        if (np.abs(self.errors) > np.resize(bounds, size)).any():
            raise ValueError("errors must stay within the game's navigation error.")
        object.__setattr__(self, "fault", checks.choice("fault", self.fault, FAULTS))
        checks.flag("blind", self.blind)
        checks.number("phase", self.phase, zero=True)

    def replay(self, shield: Shield | None = None) -> Findings:
        """Make the same moves against the scenario's filter and shield, or with `shield`."""
        arena = Arena(self.scenario, self.blind and shield is None, shield)
        start, phase = self.start[None], np.array([self.phase])
        return Findings.of(arena.fly(_Playback(self), start, phase, len(self.errors)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the case as JSON, atomically. Every float is kept exactly."""
        data = {"format": _FORMAT, "version": _VERSION} | vars(self)
        data["scenario"] = self.scenario.to_dict()
        write_text(path, json.dumps(data, default=np.ndarray.tolist) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a saved case. A damaged, foreign or newer file raises ValueError."""
        content = Path(path).read_bytes()
        try:
            data = json.loads(content)
            if not isinstance(data, dict) or data.pop("format", None) != _FORMAT:
                raise ValueError("it has another format")
            if (version := data.pop("version")) <= _VERSION:
                return cls(Scenario.from_dict(data.pop("scenario")), **data)
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(
                f"{path} is corrupt or is not a case from hcwgym attack ({error}). "
                "Run the attack again to save a new one."
            ) from None
        raise ValueError(
            f"{path} has format version {version}, which is newer than this hcwgym's {_VERSION}. "
            "Upgrade hcwgym."
        )


class _Playback:
    """Opponents that repeat a case, whatever the defence does."""

    def __init__(self, case: Case) -> None:
        self._case: Any = case

    def errors(self, step: int, states: Floats) -> Floats:
        return self._case.errors[step][None]

    def proposals(self, step: int, states: Floats) -> Floats:
        return self._case.proposals[step][None]

    def pushes(
        self, step: int, states: Floats, commands: Floats, intervened: Any
    ) -> tuple[Floats, Floats]:
        return self._case.disturbances[step][None], self._case.thrust_errors[step][None]
