"""Moved to hcwgym.physics.draws."""

from hcwgym.physics.draws import in_box, on_sphere, scramble, uniform

__all__ = ["in_box", "on_sphere", "scramble", "uniform"]
