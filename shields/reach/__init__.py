"""Hamilton-Jacobi reachability: grids, the level-set solver and its stored results."""

from shields.reach.grid import Grid
from shields.reach.solver import solve
from shields.reach.values import ValueGrid

__all__ = ["Grid", "ValueGrid", "solve"]
