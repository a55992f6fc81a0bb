"""Conversion to and from RTN, the radial-first order that most other orbit tools use.

RTN is radial, transverse (along-track), normal, with N = R × T along the orbit's angular momentum.
Here x is along-track, y radial and z = x × y, which makes z = −N.
"""

import numpy as np
from numpy.typing import ArrayLike

from hcwgym.core import checks
from hcwgym.core.checks import Floats


def to_rtn(values: ArrayLike, dimensions: int | None = None) -> Floats:
    """States, positions or thrusts in RTN order, as a new array of the same shape.

    The last axis holds whole vectors, one after another. `dimensions` is needed only for a state
    with neighbours, whose length does not tell.
    """
    array = checks.floats("What is converted", values)
    size = array.shape[-1] if array.ndim else 0
    axes = {2: 2, 4: 2, 3: 3, 6: 3}.get(size) if dimensions is None else dimensions
    if axes not in (2, 3) or size == 0 or size % axes:
        raise ValueError(
            f"Cannot convert shape {array.shape} with dimensions={dimensions}. A vector has length "
            "2 or 3, and a state 4 or 6. For a state with neighbours, pass dimensions=2 or 3."
        )
    vectors = array.reshape(*array.shape[:-1], size // axes, axes)
    swapped = vectors[..., [1, 0, 2][:axes]] * np.array([1.0, 1.0, -1.0])[:axes]
    return swapped.reshape(array.shape) + 0.0  # no negative zeros


def from_rtn(values: ArrayLike, dimensions: int | None = None) -> Floats:
    """The reverse of `to_rtn`."""
    return to_rtn(values, dimensions)  # a half turn is its own inverse
