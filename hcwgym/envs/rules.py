"""An env's settings, checked and packed into the record that its kernels read."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from hcwgym import tasks
from hcwgym.core import checks
from hcwgym.game import Game, as_game, time_scale
from hcwgym.physics import dodge, earth, hcw, orbit
from hcwgym.physics.separation import ARC_ANGLE

ADVERSARIES = ("none", "random", "pursuit", "worst_case")
DYNAMICS = ("hcw", "nonlinear", "j2")
NAVIGATION = ("random", "worst_case")
# How kernels name them. CALLABLE means that Python supplies the numbers.
NONE, RANDOM, PURSUIT, WORST_CASE, CALLABLE = range(5)
STATION_KEEP, CONJUNCTION, TRANSFER, INSPECT = range(len(tasks.TASKS))

RULES = np.dtype(
    [(item.name, "i8" if item.type is int else "f8") for item in fields(Game)]
    + [(name, "i8") for name in ("task", "adversary", "navigation", "arcs", "max_steps")]
    + [(name, "f8") for name in ("budget", "goal", "tolerance", "speed", "j2")]
    + [
        ("terminate_on_entry", "i8"),
        ("per_unit", "f8", 2),  # observation per metre and per m/s
        ("arc", "f8", hcw.FLOW_SIZE),
        ("step", "f8", hcw.FLOW_SIZE),
        ("rewind", "f8", hcw.FLOW_SIZE),  # from a conjunction back to its start
        ("chief", "f8", (2, 3)),
        ("dodge", dodge.DODGE),
    ]
)


@dataclass
class Settings:
    """The keyword arguments that every env takes. docs/environment.md describes each."""

    task: str = "Transfer"
    game: Game = field(default_factory=Game)
    adversary: str | Callable[..., Any] = "pursuit"
    adversary_budget: float | None = None
    terminate_on_entry: bool = False
    dynamics: str = "hcw"
    inclination: float = math.radians(51.6)
    navigation: str | Callable[..., Any] = "random"

    def __post_init__(self) -> None:
        self.task = tasks.task_name(self.task)
        self.game = as_game(self.game)
        if not callable(self.adversary):
            self.adversary = checks.choice("adversary", self.adversary, ADVERSARIES)
        if not callable(self.navigation):
            self.navigation = checks.choice("navigation", self.navigation, NAVIGATION)
        if self.adversary_budget is not None:
            checks.number("adversary_budget", self.adversary_budget, zero=True)
        checks.flag("terminate_on_entry", self.terminate_on_entry)
        self.dynamics = checks.choice("dynamics", self.dynamics, DYNAMICS)
        if checks.number("inclination", self.inclination, zero=True) > math.pi:
            raise ValueError(
                f"inclination is in radians, from 0 to pi, got {self.inclination}. "
                "For degrees, use math.radians."
            )

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Settings":
        names = [item.name for item in fields(cls)]
        for key in given.keys() & asdict(Game()).keys():
            raise ValueError(f"{key} belongs to the game: pass game=hcwgym.Game({key}=...).")
        checks.no_unknown("env setting", [key for key in given if key not in names], names)
        return cls(**given)


def _code(player: object) -> int:
    return ADVERSARIES.index(player) if isinstance(player, str) else CALLABLE


def pack(settings: Settings, max_steps: int) -> np.ndarray:
    """The one-element `RULES` array. With `max_steps=0` episodes are never cut short."""
    game, task = settings.game, tasks.TASKS[settings.task]
    n, budget = game.mean_motion, settings.adversary_budget
    arcs = max(1, math.ceil(n * game.dt / ARC_ANGLE))
    warning = min(max(5 * time_scale(game), 6 * game.dt), 2 / max(n, 1e-12))
    values = asdict(game) | {
        "task": list(tasks.TASKS).index(settings.task),
        "adversary": _code(settings.adversary),
        "navigation": _code(settings.navigation) if noisy(game) else NONE,
        "arcs": arcs,
        "max_steps": max_steps,
        "budget": math.inf if budget is None else budget,
        "goal": task.goal * game.keep_out,
        "tolerance": task.tolerance * game.keep_out,
        "speed": game.keep_out / time_scale(game),
        "j2": earth.J2 if settings.dynamics == "j2" else 0.0,
        "terminate_on_entry": settings.terminate_on_entry,
        "per_unit": 1 / tasks.observation_scale(game)[[0, -1]],
        "arc": hcw.flow(n, game.dt / arcs),
        "step": hcw.flow(n, game.dt),
        "rewind": hcw.flow(n, -warning),
        "chief": 0.0 if settings.dynamics == "hcw" else orbit.at_node(n, settings.inclination),
        "dodge": dodge.table(game),
    }
    return np.array([tuple(values[name] for name in RULES.names or ())], RULES)


def noisy(game: Game) -> bool:
    """Whether Player 1 sees an estimate instead of the state."""
    return game.position_error > 0 or game.velocity_error > 0
