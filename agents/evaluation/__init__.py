"""Rollouts, their statistics, and reports."""

from agents.evaluation.comparison import Arm, Comparison, compare
from agents.evaluation.rollouts import Episodes, evaluate

__all__ = ["Arm", "Comparison", "Episodes", "compare", "evaluate"]
