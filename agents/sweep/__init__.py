"""Benchmarks: tasks × learners × arms × adversaries × seeds, from one file."""

from agents.sweep.running import benchmark

__all__ = ["benchmark"]
