import json
import math

import pytest

import agents
from agents import Scenario
from agents.scenario import ShieldSettings
from hcwgym import Game
from shields.box import Box


def test_public_names():
    assert agents.__all__ == ["Scenario", "compare", "evaluate", "load_policy"]
    assert all(callable(getattr(agents, name)) for name in agents.__all__)
    assert not hasattr(agents, "evalute")


def test_json_round_trip():
    scenario = Scenario(
        "inspect",
        Game(dimensions=3, position_error=2),
        adversary="Worst_Case",
        dynamics="j2",
        shield=ShieldSettings(margin=3, recovery_box=Box.around(game=Game(dimensions=3))),
    )
    assert (scenario.task, scenario.adversary) == ("Inspect", "worst_case")
    for each in (scenario, scenario.unshielded()):
        assert Scenario.from_dict(json.loads(json.dumps(each.to_dict()))) == each


def test_flat_and_nested_settings_agree():
    flat = Scenario().updated(dt=2, margin=4)
    assert flat == Scenario().updated({"game": {"dt": 2}, "shield": {"margin": 4}})
    assert flat == Scenario(game=Game(dt=2), shield=ShieldSettings(margin=4))


def test_settings_reach_the_env_and_the_shield():
    scenario = Scenario("Inspect", max_episode_steps=7).updated(dt=2, margin=4)
    env, envs = scenario.env(), scenario.vector_env(2)
    for made in (env, envs):
        assert (made.unwrapped.task, made.shield.game.dt, made.shield.margin) == ("Inspect", 2, 4)
    assert env.spec.max_episode_steps == 7
    assert "certified" not in scenario.unshielded().env().reset(seed=0)[1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"task": "Transfr"}, "Did you mean 'Transfer'"),
        ({"adversary": "worstcase"}, "Did you mean 'worst_case'"),
        ({"keepout": 1}, "Did you mean 'keep_out'"),
        ({"shield": {"margn": 1}}, "Did you mean 'margin'"),
        ({"game": {"task": "Inspect"}}, "does not belong in"),
        ({"dt": 1, "game": {"dt": 2}}, "dt is set twice"),
        ({"shield": False, "margin": 1}, "which is off"),
        ({"shield": "false"}, "True or False"),
        ({"margin": math.nan}, "margin must be finite"),
        ({"recovery_box": [1, 2]}, "low and high"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Scenario().updated(settings)
