"""How far real gravity can stray from the HCW equations, as an extra disturbance.

docs/gravity.md derives the bound.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from hcwgym.constraints import KeepIn, SpeedLimit
from hcwgym.core import checks, earth
from hcwgym.game import Game, within
from hcwgym.physics.orbit import most_eccentric, orbit_radius
from hcwgym.tasks import AREA

# Shares of the authority that the model error may take: at all, with the default range, for more
# speed than a craft needs, and for the range that neighbours drift to.
_MOST, _DEFAULT, _SPARE, _FOR_NEIGHBOURS = 0.9, 0.75, 0.1, 0.15
# For drifts by their elements: the largest eccentricity, and range in radii of the orbit.
_NEAR_CIRCLE, _WIDEST = 0.01, 0.01
_NEAREST, _FIELD = 4.0, 10 * AREA  # the least and the most default range, in keep-out radii


class ModelError(NamedTuple):
    """A bound on each axis of the unmodelled acceleration, and the states for which it holds."""

    acceleration: float  # m/s²
    radius: float  # m
    speed: float  # m/s
    # Where drifts are bounded by their elements: the mean eccentricity, and the strength of J2.
    elements: tuple[float, float] | None = None


def model_error(
    game: Game,
    dynamics: str,
    eccentricity: float = 0.0,
    range: float | None = None,
    passive: bool = False,
) -> ModelError:
    """The bound within `range` of an object, on any orbit of up to that `eccentricity`.

    Raises:
        ValueError: If the bound leaves Player 1 no authority. The message says what would do.
    """
    eccentricity = checks.number("eccentricity", eccentricity, zero=True)
    if dynamics == "hcw":
        if eccentricity or range is not None:
            raise ValueError(
                f"{'eccentricity' if eccentricity else 'range'} is a setting of real gravity, and "
                'dynamics="hcw" has none. Add dynamics="nonlinear" or "j2".'
            )
        return ModelError(0.0, math.inf, math.inf)
    if range is not None and checks.number("range", range) <= game.keep_out:
        raise ValueError(
            f"range={range:g} m ends inside the keep-out of {game.keep_out:g} m. "
            "Give several keep-out radii, or leave it out."
        )
    if (
        passive
        and not game.neighbours
        and eccentricity <= min(_NEAR_CIRCLE, most_eccentric(game.mean_motion))
    ):
        return _by_elements(game, earth.J2 if dynamics == "j2" else 0.0, eccentricity, range)
    least = _least_range(game) if range is None else float(range)
    # Where the pushes alone leave no authority, the shield has a better message.
    if 0 < _MOST * _authority(game) < _within(game, dynamics, eccentricity, least).acceleration:
        raise ValueError(_refusal(game, dynamics, eccentricity, least))
    radius = _default_range(game, dynamics, eccentricity) if range is None else least
    return _within(game, dynamics, eccentricity, radius)


def _by_elements(game: Game, j2: float, eccentricity: float, range: float | None) -> ModelError:
    """No thrust has to beat this bound, which serves only the alarm. So its range can be wide."""
    orbit = orbit_radius(game.mean_motion)
    radius, speed = range or _WIDEST * orbit, _WIDEST * orbit * game.mean_motion
    if radius > _WIDEST * orbit:
        raise ValueError(
            f"range={radius:g} m is too far for passive safety in real gravity. The largest range "
            f"that would do is {_rounded_down(_WIDEST * orbit)} m, which is the default."
        )
    at_rest, per_speed = _slopes(game, j2, eccentricity, radius)
    j = j2 * (earth.RADIUS / orbit) ** 2
    return ModelError(at_rest + per_speed * speed, radius, speed, (eccentricity + 2 * j, j))


def operating_radius(game: Game) -> float:
    """How far from Player 2 a craft flies, m. The keep-out of one that docks says nothing of it."""
    return keep_in(game) or max(AREA * game.keep_out, 1000.0 if game.constraints else 0.0)


def keep_in(game: Game) -> float | None:
    return min((each.radius for each in game.constraints if type(each) is KeepIn), default=None)


def _slopes(game: Game, j2: float, eccentricity: float, radius: float) -> tuple[float, float]:
    """The error at rest at `radius`, m/s², and what each m/s of speed adds to it, 1/s."""
    n = game.mean_motion
    orbit, e = orbit_radius(n), eccentricity
    # How far from Player 2 the way to an object leads, at most and on average, in semi-major axes.
    far = radius / orbit * (2 if game.neighbours else 1)
    mean = far - radius / orbit / 2
    if e > most_eccentric(n) or far >= (1 - e) / 2:
        return math.inf, math.inf
    # The terms in j are of first order. The two factors allow for those in j² and in j·e.
    j = 1.03 * j2 * (earth.RADIUS / orbit) ** 2 / (1 - e - far) ** 6
    lowest = 1 - e - 4.5 * j  # Player 2's least height, in semi-major axes
    turn = math.sqrt(1 - e * e) / (1 - e) ** 2 - 1 + 8 * j  # the frame's excess rate, over n
    radial = (1 + turn) ** 2 - 1 + 2 * (lowest**-3 - 1) + 12 * j
    gradient = math.hypot(radial, 2 * e / lowest**3 + 10.5 * j, 7.5 * j)
    curvature = 6 * mean / (lowest - far) ** 4
    return n * n * radius * (gradient + curvature), 2 * n * math.hypot(turn, 1.5 * j)


def _within(game: Game, dynamics: str, eccentricity: float, radius: float) -> ModelError:
    """The bound for one range, with a speed to match."""
    j2 = earth.J2 if dynamics == "j2" else 0.0
    at_rest, per_speed = _slopes(game, j2, eccentricity, radius)
    needed, ample = _speeds(game, radius)
    speed = min(max(_SPARE * _budget(game) / per_speed, needed), ample) if per_speed else ample
    integrator = 1e-6 * game.max_thrust  # the env's own error
    return ModelError(at_rest + per_speed * speed + integrator, radius, speed)


def _speeds(game: Game, radius: float) -> tuple[float, float]:
    """The speed that a craft within `radius` needs, and one that it will hardly reach, m/s."""
    root, n = math.sqrt(game.dimensions), game.mean_motion
    push = (game.max_thrust + game.max_disturbance) * root
    run = min(radius, 2 * operating_radius(game))  # only neighbours are met beyond that
    flown = 3 * math.sqrt(push * run)  # half as much again as full thrust across the range gives
    tanks = sum(math.inf if tank is None else tank for tank in (game.fuel, game.adversary_fuel))
    needed = max(min(flown, n * radius + tanks), n * radius)
    more = 2 * push * game.dt + 2 * root * within(game, radius).velocity_error
    # Constraints hold a craft to less. No faster one can stop inside a keep-in.
    limits = [c.speed + c.slope * radius for c in game.constraints if type(c) is SpeedLimit]
    most = min([*limits, flown / 2 + n * run if keep_in(game) else math.inf])
    most += 2 * n * root * (2 * most + 3 * n * radius) * game.dt  # and a step of the orbit's pull
    return min(needed, most) + more, min(max(flown + 3 * n * run, needed), most) + more


def _authority(game: Game) -> float:
    """The thrust that the pushes and the thrust error leave, m/s²."""
    push = max(game.max_disturbance, game.neighbour_disturbance if game.neighbours else 0.0)
    return game.max_thrust * (1 - game.thrust_error) - push


def _budget(game: Game) -> float:
    """The authority, or if that is less, the thrust that a tank can keep up for two orbits."""
    lasting = math.inf if game.fuel is None else game.fuel * game.mean_motion / (4 * math.pi)
    return min(_authority(game), lasting)


def _least_range(game: Game) -> float:
    lead = game.dt * (1 + game.delay)
    least = _NEAREST * (game.keep_out + game.position_error + game.max_thrust * lead**2)
    return min(least, _area(game)) if keep_in(game) else least


def _area(game: Game) -> float:
    """The operating area, and two steps."""
    area = operating_radius(game)
    area += 2 * _speeds(game, area)[1] * game.dt
    return area + 2 * math.sqrt(game.dimensions) * within(game, area).position_error


def _default_range(game: Game, dynamics: str, eccentricity: float) -> float:
    """The operating area, less for a weak craft, and more where neighbours drift."""

    def largest(limit: float, low: float, high: float) -> float:
        return _largest(
            lambda radius: _within(game, dynamics, eccentricity, radius).acceleration <= limit,
            low,
            max(low, high),
        )

    area = _area(game)
    # A small tank shortens the horizon sooner than it puts the tasks' starts out of range.
    radius = largest(_DEFAULT * _authority(game), _least_range(game), area / 3)
    radius = largest(_DEFAULT * _budget(game), radius, area)
    if game.neighbours:
        radius = largest(_FOR_NEIGHBOURS * _budget(game), radius, _FIELD * game.keep_out)
    return radius


def _largest(fits: Callable[[float], bool], low: float, high: float) -> float:
    """The largest value from `low` to `high` that fits, by bisection. If none does, `low`."""
    if fits(high):
        return high
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


def _refusal(game: Game, dynamics: str, eccentricity: float, radius: float) -> str:
    """Why there is no authority, with the largest eccentricity and range that would leave some."""

    def fits(eccentricity: float, radius: float) -> bool:
        error = _within(game, dynamics, eccentricity, radius).acceleration
        return error <= _MOST * _authority(game)

    fixes = []
    if fits(0.0, radius):
        most = _largest(lambda e: fits(e, radius), 0.0, eccentricity)
        fixes.append(f"The largest eccentricity that would do is {_rounded_down(most)}.")
    if fits(eccentricity, _least_range(game)):
        most = _largest(lambda r: fits(eccentricity, r), _least_range(game), min(radius, 1e9))
        fixes.append(f"The largest range that would do is {_rounded_down(most)} m.")
    error = _within(game, dynamics, eccentricity, radius).acceleration
    cause = (
        f"With dynamics={dynamics!r} and eccentricity={eccentricity:g}, the model error within "
        f"{radius:,.0f} m may reach {error:.3g} m/s², which leaves no net authority: Player 1 has "
        f"{_authority(game):.3g} m/s² to spare, and must keep a tenth of it."
    )
    if eccentricity > most_eccentric(game.mean_motion):
        cause = f"eccentricity={eccentricity:g} is too large: it is far from a circular orbit, or "
        cause += "it dips below the Earth's surface."
    return " ".join([cause, *(fixes or ["Raise max_thrust or cut keep_out."])])


def _rounded_down(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 2) if value else 1.0
    return f"{math.floor(value / unit) * unit:g}"
