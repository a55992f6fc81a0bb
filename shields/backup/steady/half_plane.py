"""A quick test of a steady escape: does one half-plane hold its tube until a given time?

Along a vector n, every path keeps n · p above a cubic in time. That settles most escapes of
a craft whose thrust beats the orbit, with no walk from node to node.
"""

from hcwgym.core.jit import Record, inline
from hcwgym.physics import hcw
from hcwgym.physics.vectors import ZERO, State, Vector, add, dot, norm, norm1, scale
from shields.backup import keep_out, legs

# n · p ≥ level + slope·t + (curve − fade·t)·t²/2, less what the commands add at once to `curve`.
Cubic = tuple[float, float, float, float]


@inline
def _cubic(proof: Record, box: float, state: State, normal: Vector, end: float) -> Cubic:
    """The bound from `state`, up to the time `end`."""
    n, size = proof.mean_motion, norm1(normal)
    off, drift = size * proof.position_error, size * proof.velocity_error
    curve = (
        dot(normal, hcw.acceleration(n, state, ZERO)) - size * box - n * (4 * n * off + 2 * drift)
    )
    turned = size * (proof.max_thrust + box) * (2.0 + n * end)
    fade = n * (turned + n * (keep_out.coasting(n, state) + 4.0 * drift)) / 3.0
    level = dot(normal, state[0]) - off - 1e-12 * size * norm1(state[0])
    return level, dot(normal, state[1]) - drift, curve, fade


@inline
def _ends_above(cubic: Cubic, push: float, radius: float, end: float) -> bool:
    """A parabola that bends down is least at one of its ends. `push` is the commands' part."""
    level, slope, curve, fade = cubic
    bend = min(curve + push - fade * end, 0.0)
    return (level > radius) & (level + (slope + 0.5 * bend * end) * end > radius)


@inline
def _turns_above(cubic: Cubic, push: float, radius: float, end: float) -> bool:
    """One that bends up is least where it turns."""
    level, slope, curve, fade = cubic
    bend, closing = curve + push - fade * end, max(-slope, 0.0)
    back = min(2.0 * closing / bend, end)  # from then on, it is above `level`
    return (bend > 0.0) & (2.0 * (level - radius) * (curve + push - fade * back) > closing**2)


@inline
def _holds(
    proof: Record, box: float, state: State, last: legs.Phase, radius: float, end: float, n: Vector
) -> bool:
    (begins, _, thrust), radius = last, radius * norm(n)
    cubic, push = _cubic(proof, box, legs.origin(state, last), n, end), dot(n, thrust)
    if not (_ends_above(cubic, push, radius, end) or _turns_above(cubic, push, radius, end)):
        return False
    # Until the last leg begins, the commands may be any.
    cubic, push = _cubic(proof, box, state, n, begins), -norm1(n) * proof.max_thrust
    return _ends_above(cubic, push, radius, begins)


@inline
def clears(
    proof: Record, box: float, state: State, last: legs.Phase, radius: float, end: float
) -> bool:
    """Whether the tube stays `radius` out up to `end`, when `last` is its last leg.

    Any normal is sound. The first points to about the nearest point of the worst path, and the
    second to that of its chord.
    """
    origin = p, v = legs.origin(state, last)
    pull = hcw.acceleration(proof.mean_motion, origin, scale(last[2], 1.0 - box / proof.max_thrust))
    when = min(max(-dot(p, v), 0.0) / max(dot(v, v) + dot(p, pull), 1e-300), end)
    way = add(v, pull, 0.5 * when)
    for _ in range(2):
        if _holds(proof, box, state, last, radius, end, add(p, way, when)):
            return True
        way = add(v, pull, 0.5 * end)
        when = min(max(-dot(p, way), 0.0) / max(dot(way, way), 1e-300), end)
    return False
