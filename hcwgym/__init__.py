"""A satellite keep-out game under Hill-Clohessy-Wiltshire dynamics."""

from hcwgym.game import Game

__version__ = "0.1.0"
__all__ = ["Game"]
