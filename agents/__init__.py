"""Agents, training, evaluation and the `hcwgym` command."""
