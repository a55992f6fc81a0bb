"""One episode in which the shield broke its claim, stored so that it can be flown again."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from agents.attack.findings import Findings
from agents.attack.flight import FAULTS, Arena
from agents.scenario import Scenario
from hcwgym.core import checks
from hcwgym.core.checks import Floats
from hcwgym.core.files import write_text
from shields import Shield

_FORMAT, _VERSION = "hcwgym attack case", 1


@dataclass(frozen=True, eq=False)
class Case:
    """Every move against the shield, up to the step at which it failed.

    Attributes:
        scenario: The game, the dynamics and the shield.
        blind: Whether the shield had a value grid that calls every state safe.
        fault: "entry", "lapse" or "false_alarm".
        plan: The scripts that made the moves, in words.
        start: The first estimate. The true start is this less the first error.
        phase: Where Player 2 starts, as a share of an orbit past its ascending node.
        errors: What navigation adds to the state at each step.
        proposals: The agent's thrust at each step, m/s².
        disturbances: Player 2's push in each equal piece of each step, m/s².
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

    def __post_init__(self) -> None:
        game = self.scenario.game
        axes, pushes = game.dimensions, checks.floats("disturbances", self.disturbances)
        if pushes.ndim != 3 or not pushes.size:
            raise ValueError(f"disturbances must be (steps, pieces, axes), got {pushes.shape}.")
        steps, pieces = pushes.shape[:2]
        shapes = {
            "start": (2 * axes,),
            "errors": (steps, 2 * axes),
            "proposals": (steps, axes),
            "disturbances": (steps, pieces, axes),
        }
        for name, shape in shapes.items():
            array = checks.shaped(name, getattr(self, name), shape)
            if not np.isfinite(array).all():
                raise ValueError(f"{name} must be finite.")
            object.__setattr__(self, name, array)
        if (
            np.abs(self.errors) > np.repeat([game.position_error, game.velocity_error], axes)
        ).any():
            raise ValueError("errors must stay within the game's navigation error.")
        object.__setattr__(self, "fault", checks.choice("fault", self.fault, FAULTS))
        checks.flag("blind", self.blind)
        checks.number("phase", self.phase, zero=True)

    def replay(self, shield: Shield | None = None) -> Findings:
        """Make the same moves against `shield`, by default the scenario's."""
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
    """Opponents that repeat a case, whatever the shield does."""

    def __init__(self, case: Case) -> None:
        self._case = case

    def errors(self, step: int, states: Floats) -> Floats:
        return self._case.errors[step][None]

    def proposals(self, step: int, states: Floats) -> Floats:
        return self._case.proposals[step][None]

    def disturbances(self, step: int, states: Floats, controls: Floats, intervened: Any) -> Floats:
        return self._case.disturbances[step][None]
