"""The built-in control laws. `LAWS[name](task, game)` makes one."""

from collections.abc import Callable
from typing import Any

from agents.laws import feedback, stress
from agents.laws.view import Law, View
from hcwgym.game import Game

__all__ = ["LAWS", "Law", "View"]

LAWS: dict[str, Callable[[Any, Game], Law]] = {
    "pd": feedback.pd,
    "random": stress.random,
    "ram": stress.ram,
    "dither": stress.dither,
    "coast": stress.coast,
    "classical": feedback.classical,
}
