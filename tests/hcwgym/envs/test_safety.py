import gymnasium as gym
import numpy as np
import pytest

import hcwgym
import shields


def test_the_cost_moves_from_info_to_the_third_place():
    plain = gym.make("hcwgym/Transfer-v0")
    six = hcwgym.SafetyGymnasiumWrapper(gym.make("hcwgym/Transfer-v0"))
    for env in (plain, six):
        env.reset(options={"state": [-300, 0, 10, 0]})
    costs = []
    for _ in range(12):
        obs, reward, terminated, truncated, info = plain.step([0, 0])
        costs.append(info.pop("cost"))
        np.testing.assert_equal(
            six.step([0, 0]), (obs, reward, costs[-1], terminated, truncated, info)
        )
    assert set(costs) == {0.0, 1.0}


def test_the_spec_rebuilds_it_over_a_shield():
    stack = hcwgym.SafetyGymnasiumWrapper(shields.ShieldWrapper(gym.make("hcwgym/Transfer-v0")))
    rebuilt = gym.make(stack.spec)
    rebuilt.reset(seed=0)
    _, _, cost, _, _, info = rebuilt.step([0, 0])
    assert (cost, info["certified"]) == (0.0, True)


def test_envs_that_it_cannot_serve_are_named():
    with pytest.raises(TypeError, match="single env"):
        hcwgym.SafetyGymnasiumWrapper(gym.make_vec("hcwgym/Transfer-v0", 2))
    env = hcwgym.SafetyGymnasiumWrapper(gym.make("Pendulum-v1"))
    env.reset(seed=0)
    with pytest.raises(ValueError, match="cost"):
        env.step(env.action_space.sample())
