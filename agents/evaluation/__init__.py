"""Rollouts, their statistics, and reports: what `agents.evaluate` and `compare` return."""

from agents.evaluation.arms import Arm
from agents.evaluation.comparison import Comparison
from agents.evaluation.rollouts import Episodes

__all__ = ["Arm", "Comparison", "Episodes"]
