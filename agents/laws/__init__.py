"""The built-in control laws. `LAWS[name](task, game)` makes one."""

import functools
from collections.abc import Callable
from types import ModuleType

from hcwgym.game import Game
from hcwgym.tasks import Task
from hcwgym.tasks.avoid import Avoid
from hcwgym.tasks.avoid_v1 import AvoidV1
from hcwgym.tasks.dock import Dock
from hcwgym.tasks.fleet import Fleet
from hcwgym.tasks.survey import Survey
from hcwgym.tasks.survey_v1 import SurveyV1
from hcwgym.tasks.traffic import Traffic

from . import avoid, avoid_v1, dock, fleet, slot, stress, survey, survey_v1, traffic
from .fleet_sampling import FleetMPPI
from .planner import Planner
from .sampling import MPPI
from .view import Law, View

__all__ = ["LAWS", "Law", "View"]

# A task's references: a module with `pd`, `classical` and `course`. Any other flies to its slot.
_REFERENCES = {
    Traffic: traffic,
    Survey: survey,
    SurveyV1: survey_v1,
    Avoid: avoid,
    AvoidV1: avoid_v1,
    Dock: dock,
    Fleet: fleet,
}


def _references(task: Task) -> ModuleType:
    return next((_REFERENCES[kind] for kind in type(task).__mro__ if kind in _REFERENCES), slot)


def pd(task: Task, game: Game) -> Law:
    """The paper's nominal law, to the task's slot or goal."""
    return _references(task).pd(task, game)


def classical(task: Task, game: Game) -> Law:
    """The best plain feedback law that we could write for the task."""
    return _references(task).classical(task, game)


def ram(task: Task, game: Game) -> Law:
    """Hit the object or the craft that can be hit soonest."""
    return getattr(_references(task), "ram", stress.ram)(task, game)


def planner(task: Task, game: Game) -> Law:
    """The least fuel along the task's course and round the keep-outs."""
    return Planner(game, functools.partial(_references(task).course, task, game))


def mppi(task: Task, game: Game) -> Law:
    """The best of many sampled plans, by the task's own reward."""
    if isinstance(task, Fleet):
        return FleetMPPI(task, game)
    return MPPI(task, game, getattr(_references(task), "outlook", None))


LAWS: dict[str, Callable[[Task, Game], Law]] = {
    "pd": pd,
    "random": stress.random,
    "ram": ram,
    "dither": stress.dither,
    "coast": stress.coast,
    "classical": classical,
    "planner": planner,
    "mppi": mppi,
}
