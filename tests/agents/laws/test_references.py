"""The hard tasks under the shield, flown by their references."""

import gymnasium as gym
import numpy as np
import pytest

from agents import Scenario, evaluate, load_policy

HARD = ("Traffic", "Survey", "Avoid")
HEAVY = {"neighbours": 16, "neighbour_disturbance": 0.005}


def chatter(state, control, rng):
    return rng.choice([-1.0, 1.0], 2)


@pytest.mark.parametrize(
    ("task", "settings"), [*((task, {}) for task in HARD), ("Traffic", HEAVY)], ids=str
)
def test_starts_are_certified_and_the_rammer_enters_only_without_the_shield(task, settings):
    scenario = Scenario(task).updated(settings, max_episode_steps=200)
    assert scenario.vector_env(128).reset(seed=0)[1]["certified"].all()
    shielded = evaluate(scenario, "ram", 8)
    assert not shielded.entered.any()
    assert not shielded.uncertified_steps.any()
    assert evaluate(scenario.bare(), "ram", 8).entered.all()


@pytest.mark.parametrize("task", HARD)
def test_classical_and_the_shipped_policy_do_better_than_pd_and_coasting(task):
    flown = {
        name: evaluate(Scenario(task), name, 16) for name in ("coast", "pd", "classical", "trained")
    }
    assert not any(each.entered.any() or each.uncertified_steps.any() for each in flown.values())
    coast, pd, classical, trained = (each.returns.mean() for each in flown.values())
    assert min(classical, trained) > max(coast, pd)


def test_the_shipped_policies_see_every_point_and_save_fuel():
    assert evaluate(Scenario("Survey"), "trained", 50).scores["points"].mean() >= 99
    learned, coasting = (evaluate(Scenario("Avoid"), each, 200) for each in ("trained", "coast"))
    assert learned.delta_v.mean() < 0.5 * coasting.delta_v.mean()


@pytest.mark.parametrize("adversary", ["none", "pursuit", "worst_case", "steady", "drag", chatter])
def test_robust_keeps_up_with_classical_whatever_player_2_does(adversary):
    scenario = Scenario("Transfer", adversary=adversary)
    robust, classical = (evaluate(scenario, each, 10).returns for each in ("robust", "classical"))
    assert robust.mean() > 0.97 * classical.mean()


@pytest.mark.parametrize("task", HARD)
@pytest.mark.parametrize(
    "game",
    [
        {"dimensions": 2, "delay": 2, "neighbours": 1, "mean_motion": 0},
        {"dimensions": 3, "preset": "cold_gas", "position_error": 1},
    ],
    ids=str,
)
def test_the_references_fly_other_games(task, game):
    env = gym.make(f"hcwgym/{task}-v0", game=game)
    for name in "pd", "classical", "planner":
        policy, (obs, info) = load_policy(name, task, env.unwrapped.game), env.reset(seed=0)
        for _ in range(4):
            action = policy(obs, info)
            obs, reward, _, _, info = env.step(action)
            assert action in env.action_space
            assert obs in env.observation_space
            assert np.isfinite(reward)
