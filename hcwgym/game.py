"""The physics that the env, the solver and the shield share."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Self

from hcwgym.core import checks
from hcwgym.physics import earth

_MAY_BE_ZERO = ("mean_motion", "max_disturbance", "position_error", "velocity_error")
_LOWEST = 100e3  # of an orbit, m. Less is most likely a figure in km.
_LARGEST = 1e9  # far past any real encounter, and well short of overflow


@dataclass(frozen=True)
class Game:
    """The constants of one encounter, in SI units. The defaults are the paper's.

    A state is `[x, y, vx, vy]`, or `[x, y, z, vx, vy, vz]` in three dimensions, with
    **x along-track and y radial**. Much other HCW code swaps the two.

    Attributes:
        mean_motion: Angular rate of Player 2's circular orbit, rad/s. Zero is free space.
        max_thrust: Player 1's acceleration limit on each axis, m/s².
        max_disturbance: Player 2's limit on each axis, m/s².
        keep_out: Radius of the keep-out zone around Player 2, m.
        dt: How long each thrust is held, s.
        dimensions: 2 for the orbit plane, 3 to add the out-of-plane axis.
        position_error: Bound on the navigation error of each position coordinate, m.
        velocity_error: Bound on the navigation error of each velocity coordinate, m/s.
    """

    mean_motion: float = 0.0011
    max_thrust: float = 0.1
    max_disturbance: float = 0.05
    keep_out: float = 200.0
    dt: float = 5.0
    dimensions: int = 2
    position_error: float = 0.0
    velocity_error: float = 0.0

    def __new__(cls, *args: Any, **settings: Any) -> Self:
        names = [field.name for field in fields(cls)]
        checks.no_unknown("Game setting", [key for key in settings if key not in names], names)
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if name == "dimensions":
                value = checks.count(name, value, least=2)
            else:
                value = checks.number(name, value, zero=name in _MAY_BE_ZERO)
            least = 0.0 if name in _MAY_BE_ZERO else 1 / _LARGEST
            if not least <= value <= _LARGEST:
                raise ValueError(
                    f"{name} must be from {least:g} to {_LARGEST:g}, got {value:g}. Use SI units."
                )
            object.__setattr__(self, name, value)
        if self.dimensions > 3:
            raise ValueError(f"dimensions must be 2 or 3, got {self.dimensions}.")
        if self.mean_motion * self.dt > 2 * math.pi:
            raise ValueError(
                f"dt={self.dt:g} s is longer than one orbit at mean_motion={self.mean_motion:g}. "
                "Shorten dt, and check that mean_motion is in rad/s."
            )

    @classmethod
    def from_orbit(cls, altitude: float, mass: float, thrust: float, **settings: Any) -> Self:
        """The game for a circular Earth orbit and a craft.

        `altitude` is in m, `mass` in kg and `thrust` in N per axis. `settings` are other
        fields. Player 2 gets half of Player 1's acceleration unless `max_disturbance` is given.
        """
        if isinstance(altitude, Real) and float(altitude) < _LOWEST:
            where = "in the air" if float(altitude) > 0 else "at or below the Earth's surface"
            raise ValueError(
                f"altitude={altitude:g} m puts the orbit {where}. "
                "Give the height above the surface in metres, such as 500e3."
            )
        radius = earth.RADIUS + checks.number("altitude", altitude)
        max_thrust = checks.number("thrust", thrust) / checks.number("mass", mass)
        settings.setdefault("max_disturbance", max_thrust / 2)
        return cls(mean_motion=math.sqrt(earth.MU / radius**3), max_thrust=max_thrust, **settings)


def as_game(game: object) -> Game:
    """Return `game`, or the default game for None."""
    if game is None:
        return Game()
    if not isinstance(game, Game):
        raise TypeError(f"game must be a hcwgym.Game, such as Game(dt=1.0), got {game!r}.")
    return game


def authority(game: Game) -> float:
    """The acceleration that Player 1 has left after cancelling Player 2, m/s².

    It sets the scales of starts, observations and grids. A bare env allows a Player 2 that
    leaves none, so there is a floor.
    """
    net = game.max_thrust - game.max_disturbance
    return max(net, 0.01 * game.max_thrust) if net > 0 else 0.5 * game.max_thrust


def time_scale(game: Game) -> float:
    """About how long a dodge of one keep-out radius takes, s."""
    return math.sqrt(game.keep_out / authority(game))
