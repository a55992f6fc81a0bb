import dataclasses
import math

import pytest

from hcwgym import Game

NAMES = [field.name for field in dataclasses.fields(Game)]


def test_defaults_are_the_papers_and_frozen():
    assert Game() == Game(0.0011, 0.1, 0.05, 200.0, 5.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        Game().dt = 1.0


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("value", [-1.0, 1e300, math.nan, math.inf, "1", None, True])
def test_nonsense_is_refused_by_name(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        Game(**{name: value})


@pytest.mark.parametrize("name", ["max_thrust", "keep_out", "dt", "dimensions"])
def test_zero_is_refused_where_it_makes_no_sense(name):
    with pytest.raises(ValueError, match=name):
        Game(**{name: 0})


def test_a_misspelt_setting_gets_the_nearest_name():
    with pytest.raises(ValueError, match="Did you mean 'keep_out'"):
        Game(keepout=100)


def test_from_orbit_gives_a_sidereal_day_at_geostationary_height():
    game = Game.from_orbit(35_786e3, mass=2000, thrust=20, keep_out=1000)
    assert 2 * math.pi / game.mean_motion == pytest.approx(86_164, abs=1)
    assert (game.max_thrust, game.max_disturbance, game.keep_out) == (0.01, 0.005, 1000)


def test_an_orbit_below_the_surface_is_refused():
    with pytest.raises(ValueError, match="below the Earth's surface"):
        Game.from_orbit(-100e3, mass=100, thrust=10)
    with pytest.raises(ValueError, match="in metres"):
        Game.from_orbit(500, mass=100, thrust=10)
