import gymnasium as gym
import numpy as np
import pytest

from hcwgym.tasks.avoid import HORIZON, LEVER, first_pass

R, N = 200.0, 0.0011


def coast(envs, steps):
    """The separation at each step."""
    still = np.zeros(envs.action_space.shape)
    return np.array([envs.step(still)[4]["separation"] for _ in range(steps)])


def test_a_craft_that_holds_its_slot_is_hit_with_warning():
    envs = gym.make_vec("hcwgym/Avoid-v0", 64)
    envs.reset(seed=0)
    inside = coast(envs, 300) < R
    assert ((inside[1:] & ~inside[:-1]).sum(axis=0) >= 3).all()
    assert inside.argmax(axis=0).min() * 60 > np.pi / N


def test_the_observed_pass_is_the_one_that_is_flown_and_a_burn_moves_it_by_its_leverage():
    envs = gym.make_vec("hcwgym/Avoid-v0", 64, game={"neighbours": 1})
    game, obs = envs.unwrapped.game, envs.reset(seed=0)[0]
    clearance, time, along, _ = obs[:, first_pass(game) :][:, :4].T
    separations = coast(envs, HORIZON)
    shown = (clearance < 0) & (clearance > -0.8) & (time < 0.95)
    assert shown.sum() > 10
    assert R * (1 + clearance[shown]) == pytest.approx(separations.min(axis=0)[shown], abs=2)
    assert HORIZON * time[shown] == pytest.approx(separations.argmin(axis=0)[shown] + 0.5, abs=1)

    envs.reset(seed=0)
    envs.step(np.tile([0.02, 0], (64, 1)))
    moved = coast(envs, HORIZON - 1).min(axis=0) - separations.min(axis=0)
    seconds = along * LEVER * np.sqrt(R / (game.max_thrust - game.max_disturbance))
    # The burn moves the craft up to 8 m, and the pass is sampled to about 0.03 rad.
    assert moved[shown] == pytest.approx(seconds[shown] * 0.02 * 2e-4 * 60, rel=0.2, abs=0.25)


@pytest.mark.parametrize(
    ("x", "action", "paid"),
    [(1000, [0, 0], 1), (1390, [1, 0], 0.55), (1000, [-1, 1], 0.1), (2400, [0, 0], 0.95)],
)
def test_fuel_is_most_of_the_reward(x, action, paid):
    env = gym.make("hcwgym/Avoid-v0", game={"neighbours": 0})
    env.reset(options={"state": [x, 0, 0, 0]})
    _, reward, _, _, info = env.step(action)
    assert (reward, info["is_success"]) == (pytest.approx(paid, abs=1e-4), x < 1400)
