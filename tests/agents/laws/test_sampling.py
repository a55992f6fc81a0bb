import gymnasium as gym
import numpy as np
import pytest

import hcwgym
from agents import Scenario, evaluate, load_policy
from hcwgym.constraints import SpeedLimit


class Climb(hcwgym.Task):
    """Pays for each new record of height, which only its memory knows."""

    game = hcwgym.Game(mean_motion=0.0)
    max_episode_steps = 8

    def starts(self, game, rng, count):
        return np.tile([2000.0, 0, 0, 0], (count, 1))

    def new_memory(self, game, states):
        return states[:, [1]]

    def rewards(self, game, states, controls, memory):
        gain = np.maximum(states[:, 1] - memory[:, 0], 0)
        memory[:, 0] += gain
        return gain


def test_on_a_users_task_it_finds_the_closed_form_optimum():
    flown = evaluate(Scenario(Climb, adversary="none", shield=None), "mppi", 2)
    assert flown.returns == pytest.approx([0.1 * 40**2 / 2] * 2, rel=0.02)


def test_it_stops_burning_when_the_episode_is_too_short_to_pay_for_it():
    class Dear(Climb):
        def rewards(self, game, states, controls, memory):
            return super().rewards(game, states, controls, memory) - 100 * abs(controls[:, 1])

    # A step's thrust costs 10, and climbs 2.5 m for each step that is left after its middle.
    flown = evaluate(Scenario(Dear, adversary="none", shield=None), "mppi", 2)
    assert flown.returns == pytest.approx([2.5 * (7.5 + 6.5 + 5.5 + 4.5) - 40] * 2, rel=0.05)


def test_it_keeps_a_constraint_with_no_shield():
    scenario = Scenario(Climb, adversary="none", shield=None).updated(constraints=[SpeedLimit(1.0)])
    flown = evaluate(scenario.updated(max_disturbance=0.0), "mppi", 2)
    assert not flown.entered.any()
    assert flown.returns.min() > 0.8 * (5 + 30)  # 10 s up to the limit, and 30 s at it


def test_it_goes_round_the_keep_out_with_no_shield_and_allows_for_delay():
    scenario = Scenario("Transfer", shield=None, max_episode_steps=90).updated(delay=2)
    flown = evaluate(scenario, "mppi", 2)
    assert flown.success.all()
    assert not flown.entered.any()


def test_it_asks_for_the_tasks_memory():
    obs, info = gym.make("hcwgym/Traffic-v0").reset(seed=0)
    with pytest.raises(ValueError, match=r"policy\(observation, info\)"):
        load_policy("mppi", "Traffic")(obs, {"state": info["state"]})


@pytest.mark.slow
def test_it_reaches_seven_goals_in_traffic_under_the_shield():
    flown = evaluate(Scenario("Traffic"), "mppi", 48)
    assert not flown.entered.any()
    assert flown.returns.mean() >= 7.0


@pytest.mark.slow
def test_it_makes_a_tank_go_further_than_the_classical_law_does():
    planned, plain = (evaluate(Scenario("TrafficTank"), x, 12) for x in ("mppi", "classical"))
    assert not planned.entered.any()
    assert planned.returns.mean() > 1.1 * plain.returns.mean()
