"""Planes that separate a planned path from a keep-out, and the slack that each leaves."""

import math

from hcwgym.core.checks import Floats
from hcwgym.core.jit import inline, kernel
from hcwgym.physics import vectors as vec
from hcwgym.physics.vectors import Vector, add, dot, scale


@inline
def _nearest(centre: Vector, width: Vector) -> Vector:
    """The point of a box that is nearest the origin. From inside, a point toward its centre."""
    x, y, z = centre
    near = (
        math.copysign(max(abs(x) - width[0], 0.0), x),
        math.copysign(max(abs(y) - width[1], 0.0), y),
        math.copysign(max(abs(z) - width[2], 0.0), z),
    )
    return near if dot(near, near) > 0.0 else scale(centre, 1e-6)


@inline
def _unit(a: Vector) -> Vector:
    size = vec.norm(a)
    return scale(a, 1.0 / size) if size > 0.0 else (0.0, 1.0, 0.0)


@inline
def _least(normal: Vector, centre: Vector, width: Vector) -> float:
    """The least of `normal · point` over a box."""
    return dot(normal, centre) - dot((abs(normal[0]), abs(normal[1]), abs(normal[2])), width)


@kernel
def separate(
    paths: Floats,
    widths: Floats,
    times: Floats,
    constants: tuple[float, float, float],
    planes: Floats,
    slacks: Floats,
) -> None:
    """Choose a plane for each stretch of each path, and measure how far the path stays behind it.

    Args:
        paths: (plans, objects, nodes, state). The true state is within `widths` of each.
        widths: (objects, nodes, state).
        times: Of the nodes, s.
        constants: The radius to keep, the thrust limit and the mean motion.
        planes: Gets the unit normals, (plans, objects, stretches, axes).
        slacks: Gets (plans, objects, 2 · stretches + 1), in m: at the start of each stretch, at
            the end of each, and how far the last node moves away in one step.
    """
    (radius, thrust, n), (stretches, axes) = constants, planes.shape[2:]
    for plan in range(len(paths)):
        for other in range(len(widths)):
            path, width, slack = paths[plan, other], widths[other], slacks[plan, other]
            for i in range(stretches):
                start, end = vec.read_state(path, i, axes), vec.read_state(path, i + 1, axes)
                before, after = vec.read(width, i, 0, axes), vec.read_state(width, i + 1, axes)
                near = _nearest(start[0], before)
                chord = add(_nearest(end[0], after[0]), near, -1.0)
                share = min(max(-dot(near, chord) / max(dot(chord, chord), 1e-300), 0.0), 1.0)
                normal = _unit(add(near, chord, share))
                if i == 0 and _least(normal, start[0], before) < radius:
                    normal = _unit(near)  # no thrust can move the first node behind that plane
                # Between two nodes the path bends toward the object by at most a·t²/8.
                bend = thrust * vec.norm1(normal) + 3 * n * n * radius + 2 * n * vec.norm(end[1])
                keep = radius + bend * (times[i + 1] - times[i]) ** 2 / 8
                slack[i] = _least(normal, start[0], before) - keep if i else math.inf
                slack[stretches + i] = _least(normal, end[0], after[0]) - keep
                slack[2 * stretches] = _least(normal, end[1], after[1]) * (times[1] - times[0])
                vec.write(planes[plan, other], i, 0, axes, normal)
