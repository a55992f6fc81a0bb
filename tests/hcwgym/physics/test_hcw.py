import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from hcwgym import Game
from hcwgym.core.jit import kernel
from hcwgym.envs.single import HCWEnv
from hcwgym.game import time_scale
from hcwgym.physics import dodge, hcw
from hcwgym.physics.vectors import load_state
from tests import flight


@settings(deadline=None, derandomize=True)
@given(st.sampled_from([0.0, 1e-9, 7.29e-5, 0.0011]), st.floats(-3000, 3000))
def test_matrices_match_the_matrix_exponential(n, t):
    exact = expm(flight.system(n, 3) * t)[:6]
    np.testing.assert_allclose(np.hstack(hcw.matrices(n, t)), exact, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("game", [Game(), Game(dt=20.0, dimensions=3), Game(mean_motion=0.0)])
def test_an_episode_matches_scipys_integrator(game):
    env, rng = HCWEnv(game=game, adversary="random"), np.random.default_rng(0)
    state = env.reset(seed=0)[1]["state"]
    matrix = flight.system(game.mean_motion, game.dimensions)
    for _ in range(200):
        info = env.step(rng.uniform(-1, 1, game.dimensions))[4]
        start = np.append(state, info["control"] + info["disturbance"])
        solution = solve_ivp(lambda _, x: matrix @ x, (0, game.dt), start, rtol=1e-12, atol=1e-12)
        state = solution.y[: len(state), -1]
    np.testing.assert_allclose(info["state"], state, rtol=0, atol=1e-6)


def test_coasting_matches_the_textbook_closed_form():
    x, y, vx, vy = start = [-800.0, 120.0, 0.4, -0.3]
    env = HCWEnv(adversary="none")
    env.reset(seed=0, options={"state": start})
    for _ in range(200):
        state = env.step([0, 0])[4]["state"]
    n, t = 0.0011, 1000.0
    s, c = np.sin(n * t), np.cos(n * t)
    along = x + 6 * y * (s - n * t) + vx * (4 * s / n - 3 * t) - 2 * vy * (1 - c) / n
    radial = y * (4 - 3 * c) + 2 * vx * (1 - c) / n + vy * s / n
    np.testing.assert_allclose(state[:2], [along, radial], rtol=0, atol=1e-8)


@pytest.mark.parametrize("game", [Game(), Game(dt=60.0), Game(dt=20.0, dimensions=3)])
def test_separation_covers_the_path_between_samples(game):
    rng, axes = np.random.default_rng(1), game.dimensions
    env = HCWEnv(game=game, adversary="random")
    starts = rng.uniform(-1, 1, (300, 2 * axes)) * np.repeat([300, 400 / game.dt], axes)
    starts[::2, axes:] *= 0.02  # slow enough to turn round within the step
    infos = []
    for start in starts:
        env.reset(seed=0, options={"state": start})
        infos.append(env.step(rng.uniform(-1, 1, axes))[4])
    pushes = np.array([info["control"] + info["disturbance"] for info in infos])
    exact = flight.least_distance(game, starts, pushes, 4000)
    np.testing.assert_allclose([info["separation"] for info in infos], exact, atol=2e-3)
    assert [info["cost"] for info in infos] == list(exact < 200)


def test_a_pass_between_two_samples_costs():
    env = HCWEnv(adversary="none")
    env.reset(seed=0, options={"state": [-300, 0, 120, 0]})
    info = env.step([0, 0])[4]
    assert info["state"][0] > 250
    assert info["cost"] == 1.0


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_miss_distance_matches_a_dense_flight(dimensions):
    game, rng = Game(dimensions=dimensions), np.random.default_rng(2)
    states = rng.uniform(-1, 1, (200, 2 * dimensions)) * np.repeat([1500, 12], dimensions)
    table, long = dodge.table(game).reshape(1)[0], Game(dt=500.0, dimensions=dimensions)
    exact = flight.least_distance(long, states, np.full((200, dimensions), 0.05), 20_000)
    padded = np.pad(states.reshape(-1, 2, dimensions), [(0, 0), (0, 0), (0, 3 - dimensions)])
    found = [dodge.miss(table, (tuple(p), tuple(v)), 0) for p, v in padded]
    np.testing.assert_allclose(found, exact, atol=0.5)


@pytest.mark.parametrize(
    "game",
    [
        Game(),
        Game(mean_motion=0.0),
        Game(keep_out=5.0),
        Game(dimensions=3),
        *map(Game.preset, ["cold_gas", "electric"]),
    ],
)
def test_the_quick_search_finds_the_corner_of_the_plain_one(game):
    rng, table = np.random.default_rng(3), dodge.table(game).reshape(1)
    size = game.keep_out * np.array([1, 1 / time_scale(game)])
    states = rng.normal(size=(20_000, 2, 3)) * [1, 1, game.dimensions - 2] * size[:, None]
    states *= np.exp(rng.uniform(-2, 2, (len(states), 2, 1)))
    both = np.empty((2, len(states)), int)
    both_corners(table, states, both)
    assert set(both[0]) == set(range(2**game.dimensions))
    np.testing.assert_array_equal(*both)


@kernel
def both_corners(table, states, out):
    for row in range(len(states)):
        state = load_state(states[row])
        out[0, row] = dodge.best(table[0], state)[1]
        out[1, row] = dodge.best_corner(table[0], state)
