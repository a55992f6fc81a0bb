"""With no shield in the way, each script does what its name says, at the scale of real craft."""

import numpy as np
import pytest
from scipy.linalg import expm

from agents.attack import leverage
from agents.attack.plans import AGENTS, NEIGHBOURS, PUSHES, THRUST_ERRORS, Population
from agents.attack.referee import Referee, hcw_generator
from agents.attack.scripts import Scripts
from hcwgym import Game
from hcwgym.game import PRESETS, time_scale

COUNT = 60


def plans_of(agent="ram", push="pursue", neighbours="join", thrust_error="join"):
    plans = Population(0).draw(COUNT, np.random.default_rng(0))
    plans["agent"], plans["neighbours"] = AGENTS.index(agent), NEIGHBOURS.index(neighbours)
    plans["calm"] = plans["evading"] = PUSHES.index(push)
    plans["thrust_error"] = THRUST_ERRORS.index(thrust_error)
    return plans


def fly(game, plans, starts, steps, held=None):
    """The least separations and the last states. `held` is a thrust in place of the agent's."""
    scripts, referee, least = Scripts(game, plans), Referee(game), np.inf
    referee.start(np.broadcast_to(starts, (COUNT, np.shape(starts)[-1])))
    for step in range(steps):
        states = referee.states
        commands = scripts.proposals(step, states) if held is None else np.tile(held, (COUNT, 1))
        pushes = scripts.pushes(step, states, commands, np.zeros(COUNT, bool))
        least = np.minimum(least, referee.step(commands, *pushes))
    return least, referee.states


@pytest.mark.parametrize("n", [0.0, 7.3e-5, 0.0011])
def test_the_gain_of_a_kick_is_that_of_the_matrix_exponential(n):
    direction = 0.3, -0.8, 0.5
    for time in (5.0, 900.0, 14_000.0):
        expected = direction @ expm(hcw_generator(n) * time)[:3, 3:6]
        assert leverage.gain(n, time, direction) == pytest.approx(expected, abs=1e-6 * time)


@pytest.mark.parametrize("delay", [0, 3])
@pytest.mark.parametrize("preset", PRESETS)
def test_the_least_energy_intercept_hits_with_each_preset(preset, delay):
    game, rng = Game.preset(preset, delay=delay), np.random.default_rng(1)
    starts = rng.uniform(-1, 1, (COUNT, 4)) * [1000, 100, 0.02, 0.02]
    starts[:, 0] += 1000 * np.sign(starts[:, 0])
    least, _ = fly(game, plans_of("intercept"), starts, round(16 * time_scale(game) / game.dt))
    assert np.mean(least < game.keep_out) > 0.9


def test_the_orbits_leverage_reaches_a_craft_that_pursuit_drives_away():
    game, start = Game.preset("electric"), [4000.0, 0, 0, 0]
    pursued, levered = (
        fly(game, plans_of(push=push), start, 250, held=[0.0, 0.0])[0][0]
        for push in ("pursue", "lever")
    )
    assert levered < game.keep_out
    assert pursued > 3000


def test_herders_take_their_posts_ahead_of_the_thrust():
    game, plans = Game(neighbours=1, neighbour_disturbance=0.05), plans_of(neighbours="herd")
    plans["genes"]["ring"] = 1.0  # four radii
    _, states = fly(game, plans, [9e4, 0, 0, 0, 900, 900, 0, 0], 200, held=[1e-4, 0.0])
    assert states[0, 4:6] == pytest.approx([-800, 0], abs=20)


def test_the_gap_agent_flies_between_two_objects():
    game = Game(mean_motion=0, max_disturbance=0, neighbours=1)
    start = [-900.0, 300, 0, 0, -900, -300, 0, 0]  # 600 m apart
    rammed, threaded = (fly(game, plans_of(agent), start, 100)[0] for agent in ("ram", "gap"))
    assert np.median(rammed) < 50
    assert np.median(threaded) == pytest.approx(300, abs=1)


@pytest.mark.parametrize(("script", "gain"), [("weaken", 0.8), ("boost", 1.2), ("join", 0.8)])
def test_thrust_error_uses_its_whole_bound_even_with_player_2_idle(script, gain):
    game = Game(mean_motion=0, max_disturbance=0, thrust_error=0.2, delay=1)
    _, states = fly(game, plans_of(thrust_error=script), [900.0, 900, 0, 0], 3, held=[0.1, 0.1])
    assert states[:, 2:] == pytest.approx(np.full((COUNT, 2), gain * 0.1 * 10))
