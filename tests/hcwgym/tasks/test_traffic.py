import gymnasium as gym
import numpy as np
import pytest

from agents import load_policy

R = 200.0


def fly(policy, count=32, **settings):
    """Observations, rewards and infos of one episode in each env, the reset's first."""
    envs = gym.make_vec("hcwgym/Traffic-v0", count, autoreset_mode="next_step", **settings)
    act = load_policy(policy, "Traffic", envs.unwrapped.game, seed=0)
    obs, info = envs.reset(seed=0)
    rewards, infos = [], [info]
    for _ in range(200):
        obs, reward, terminated, _, info = envs.step(act(obs, info))
        assert obs in envs.observation_space
        assert not terminated.any()
        rewards.append(reward)
        infos.append(info)
    return np.array(rewards), {key: np.array([each[key] for each in infos]) for key in info}


@pytest.mark.parametrize("game", [{}, {"dimensions": 3}, {"neighbours": 0}], ids=str)
def test_a_return_is_the_goals_reached_and_a_share_of_the_last_leg(game):
    game = game | ({"neighbour_disturbance": 0} if "neighbours" in game else {})
    rewards, info = fly("classical", game=game)
    assert rewards.min() >= 0
    assert (np.floor(rewards.sum(axis=0) + 1e-6) == info["goals"][-1]).all()
    assert info["goals"][-1].mean() > 5
    assert (info["is_success"][-1] == (info["goals"][-1] >= 5)).all()


def test_a_goal_counts_within_a_keep_out_radius_and_the_straight_way_is_usually_blocked():
    still = {"adversary": "none", "neighbour_behaviour": "coast"}
    _, info = fly("pd", **still)
    positions = info["state"].reshape(201, 32, 9, 4)[..., :2]
    ways = info["goal"] - positions[:, :, 0]
    reached = np.diff(info["goals"], axis=0) > 0
    assert np.linalg.norm(ways, axis=2).min() > R
    assert np.linalg.norm(ways[:-1][reached], axis=1).max() < 1.5 * R
    way, offsets = ways[1:][reached][:, None, None], positions[1:][reached][:, :, None]
    line = offsets + np.linspace(0, 0.9, 50)[:, None] * way
    assert (np.linalg.norm(line, axis=3).min(axis=(1, 2)) < R).mean() > 0.6


def test_every_policy_gets_the_same_goals():
    def goals(policy):
        info = fly(policy, 1)[1]
        positions = info["state"].reshape(201, 9, 4)[..., :2]
        about_centre = info["goal"][:, 0] - (positions[:, 0] - positions[:, 1:].mean(axis=1))
        return about_centre[np.unique(info["goals"], return_index=True)[1][:3]]

    assert goals("pd") == pytest.approx(goals("classical"))


def test_neighbours_move_and_stay_in_the_field():
    _, info = fly("coast", adversary="none", neighbour_behaviour="coast", game={"dt": 3.0})
    positions = info["state"].reshape(201, 32, 9, 4)[..., :2]
    neighbours = positions[:, :, :1] - positions[:, :, 1:]
    assert np.linalg.norm(neighbours[-1] - neighbours[0], axis=2).mean() > 2 * R
    assert (np.abs(neighbours).max(axis=(0, 1, 2)) <= [10 * R, 4 * R]).all()
