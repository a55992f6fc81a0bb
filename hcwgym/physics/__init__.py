"""How the two satellites move, as kernels."""
