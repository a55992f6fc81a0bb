"""The paper's figures. This is the only part of `shields` that imports matplotlib."""

from shields.plots.pieces import draw_keep_out, draw_slice
from shields.plots.style import save

__all__ = ["draw_keep_out", "draw_slice", "save"]
