"""Random numbers inside kernels (SplitMix64).

Each env has a stream of its own, keyed from `np_random`, so threads cannot change the draws.
"""

import math

import numpy as np

from hcwgym.core.jit import Record, inline
from hcwgym.physics.vectors import Vector

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@inline
def scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


@inline
def uniform(owner: Record) -> float:
    """A draw from [−1, 1), which moves `owner.stream` on."""
    owner.stream += _GOLDEN
    return float(scramble(owner.stream) >> np.uint64(11)) * 2.0**-52 - 1.0


@inline
def in_box(owner: Record, dimensions: int, half: float) -> Vector:
    x, y = half * uniform(owner), half * uniform(owner)
    return x, y, half * uniform(owner) if dimensions == 3 else 0.0


@inline
def on_sphere(owner: Record, dimensions: int, radius: float) -> Vector:
    angle = math.pi * uniform(owner)
    z = uniform(owner) if dimensions == 3 else 0.0
    ring = radius * math.sqrt(1.0 - z * z)
    return ring * math.cos(angle), ring * math.sin(angle), radius * z
