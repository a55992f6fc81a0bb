"""Rollouts, their statistics, and reports."""

from agents.evaluation.rollouts import Episodes, evaluate

__all__ = ["Episodes", "evaluate"]
