"""What other tools expect of an env, bare and shielded."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import shields
from hcwgym import Game, tasks
from tests import flight

# Gymnasium itself calls a task's v0 out of date once there is a v1.
pytestmark = pytest.mark.filterwarnings("error", "ignore:.*is out of date")
IDS = [tasks.env_id(prefix + name) for name in tasks.TASKS for prefix in ("", "Shielded")]
EVERYTHING = {"game": Game(dimensions=3, position_error=2, velocity_error=0.01), "dynamics": "j2"}


@pytest.fixture(params=["bare", "wrapped", pytest.param("by id", marks=pytest.mark.slow)])
def env(request):
    prefix = "Shielded" if request.param == "by id" else ""
    made = gym.make(f"hcwgym/{prefix}Conjunction-v0", adversary="random")
    return shields.ShieldWrapper(made, margin=8.0) if request.param == "wrapped" else made


def episode(env, steps=60, **reset):
    return [env.reset(**reset)] + [env.step([0.0, 0.1]) for _ in range(steps)]


def test_the_ids():
    released = (*flight.TASKS, "Traffic", "Survey", "Avoid")
    wanted = {f"hcwgym/{prefix}{task}-v0" for prefix in ("", "Shielded") for task in released}
    assert wanted <= set(IDS) <= set(gym.registry)


@pytest.mark.parametrize("settings", [{}, pytest.param(EVERYTHING, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", [x for x in IDS if "Shielded" in x])  # unwrapped, it is bare
def test_both_checkers_pass_with_no_warning(name, settings):
    if settings and "Dock" in name:  # its game has the constraints and the third axis
        settings = {"dynamics": "j2"}
    if settings and "Survey" in name:  # in the default game, its area is past the range under J2
        settings = settings | {"game": {"position_error": 0.5, "velocity_error": 0.01}}
    if settings and "TrafficTank" in name:
        with pytest.warns(UserWarning, match="guarantee reaches"):  # a tank shortens the range
            gym.make(name, **settings)
        warnings.filterwarnings("ignore", "The shield's guarantee reaches")
    env = gym.make(name, **settings)
    check_env(env.unwrapped, skip_render_check=name != "hcwgym/Transfer-v0")
    sb3_check_env(env)
    sb3_check_env(env.unwrapped)


def test_observations_stay_in_their_space_to_the_last(env):
    obs, _ = env.reset(seed=0, options={"state": [4000, 0, 1e5, -1e5]})
    assert obs in env.observation_space
    obs, _, terminated, _, _ = env.step([1, 1])
    assert terminated
    assert obs in env.observation_space


def test_an_action_may_be_float32_float64_or_a_list_and_is_not_written_to(env):
    results = []
    for action in np.float32([0.5, -2]), np.float64([0.5, -2]), [0.5, -2]:
        env.reset(seed=0)
        results.append(env.step(action))
        assert list(action) == [0.5, -2]
    flight.assert_same(results[:2], results[1:])


def test_every_result_is_fresh_and_each_key_keeps_its_type(env):
    results, copies = [], []
    for call in [lambda: env.reset(seed=0), *[lambda: env.step([0, 0])] * 70] * 2:
        results.append(call())
        copies.append(copy.deepcopy(results[-1]))
    flight.assert_same(results, copies)
    infos = [result[-1] for result in results]
    for key in infos[1]:
        kinds = {(type(i[key]), getattr(i[key], "dtype", None)) for i in infos if key in i}
        assert len(kinds) == 1, key
    for array in [a for result in results for a in (result[0], *result[-1].values())]:
        if isinstance(array, np.ndarray):
            array.fill(np.nan)
    flight.assert_same(env.reset(seed=0), copies[0])


def test_all_randomness_comes_from_np_random(env):
    first, then = episode(env, seed=1), episode(env)
    assert not np.array_equal(first[0][0], then[0][0])
    flight.assert_same([episode(env, seed=1), episode(env)], [first, then])
    env.np_random = np.random.default_rng(1)
    flight.assert_same(episode(env), first)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_taken_mid_episode_continues_identically(env, clone):
    env.reset(seed=0)
    for _ in range(80):
        info = env.step([0, 0])[4]
        if info.get("mode") == shields.Mode.EVADE:
            break
    assert info.get("mode", shields.Mode.EVADE) == shields.Mode.EVADE
    twin = clone(env)
    ours, theirs = ([each.step([0, 0]) for _ in range(40)] + episode(each) for each in (env, twin))
    flight.assert_same(ours, theirs)


def test_the_spec_rebuilds_the_same_stack(env):
    again = gym.make(env.spec)
    assert str(again) == str(env)
    flight.assert_same(episode(again, seed=0), episode(env, seed=0))


def test_a_grid_exists_once_however_the_env_is_copied():
    env = shields.ShieldWrapper(gym.make("hcwgym/Transfer-v0"), shields.Shield(margin=3.0))
    pickled = pickle.dumps(env)
    assert len(pickled) < 100_000
    for other in gym.make(env.spec), copy.deepcopy(env), pickle.loads(pickled):
        assert other.shield.grid.values is env.shield.grid.values
        assert other.shield.margin == 3.0
