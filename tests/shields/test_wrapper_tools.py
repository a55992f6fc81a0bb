"""The shield's wrappers, as subclasses and other libraries use them."""

import json
import types
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import hcwgym
from hcwgym import Game
from shields import (
    Box,
    FilterWrapper,
    Mode,
    Shield,
    ShieldWrapper,
    VectorShieldWrapper,
)
from tests import flight

ID, SHIELDED = "hcwgym/Transfer-v0", "hcwgym/ShieldedTransfer-v0"


def charge(env, steps=50):
    """Full thrust along-track, straight at Player 2."""
    infos = [env.reset(seed=0, options={"state": [-1000, 0, 0, 0]})[1]]
    for _ in range(steps):
        aim = -infos[-1]["state"][..., :2]
        infos.append(env.step(aim / np.abs(aim).max(axis=-1, keepdims=True))[4])
    assert infos[0].keys() == infos[-1].keys()
    return {key: np.array([info[key] for info in infos[1:]]) for key in infos[1]}


def wrapped(shield, vector):
    if vector:
        return VectorShieldWrapper(gym.make_vec(ID, 3), shield)
    return ShieldWrapper(gym.make(ID), shield)


class Lax(Shield):
    def filter(self, state, control):
        return replace(super().filter(state, control), control=np.array(control))


class Counting(Shield):
    calls = 0

    def filter(self, state, control):
        self.calls += 1
        return super().filter(state, control)


@pytest.mark.filterwarnings("ignore:The shield met", "ignore:A step was not certified")
@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("patched", [False, True])
def test_an_overridden_filter_is_flown_and_its_entries_are_not_certified(vector, patched):
    env = wrapped(Shield() if patched else Lax(), vector)
    if patched:
        env.shield.filter = types.MethodType(lambda self, state, control: control, env.shield)
    log = charge(env)
    assert log["cost"].any()
    assert not log["intervened"].any()
    assert log["certified"][0].all()
    assert not log["certified"][log["cost"] > 0].any()
    assert not log["safe_for"][log["cost"] > 0].any()


@pytest.mark.filterwarnings("ignore:No burn beats")
def test_an_override_claims_no_more_time_than_the_check_of_its_own_thrust_gives():
    class Gentle(Shield):
        def filter(self, state, control):
            return super().filter(state, control / 2)

    settings = {"game": Game(fuel=30.0, max_disturbance=0), "dynamics": "nonlinear"}
    own = ShieldWrapper(gym.make(ID, adversary="none", **settings), Gentle(**settings))
    plain = ShieldWrapper(gym.make(ID, adversary="none", **settings), Shield(**settings))
    own.reset(seed=0), plain.reset(seed=0)
    for _ in range(5):
        ours, theirs = own.step([0, 0.2])[4], plain.step([0, 0.1])[4]
        assert ours["certified"]
        assert 0 < ours["safe_for"] <= theirs["safe_for"] < np.inf


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("vector", [False, True])
def test_an_override_that_defers_to_the_shield_changes_nothing(vector):
    shield = Counting()
    env, plain = wrapped(shield, vector), charge(wrapped(Shield(), vector))
    for log in charge(env), charge(env):
        for key, values in plain.items():
            np.testing.assert_allclose(log[key], values, atol=1e-9, err_msg=key)
    assert shield.calls == 100


@pytest.mark.parametrize(
    "build",
    [
        lambda box: ShieldWrapper(gym.make(ID), recovery_box=box, margin=np.float32(9)),
        lambda box: ShieldWrapper(gym.make(ID), Shield(recovery_box=box, margin=9)),
        lambda box: gym.make(SHIELDED, recovery_box=box, margin=9, correction_penalty=1),
        lambda box: gym.make(SHIELDED, shield={"recovery_box": vars(box), "margin": 9}),
    ],
)
def test_a_spec_comes_back_from_json(build):
    env = build(Box.around([-900, 0]))
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.get_wrapper_attr("shield") == env.get_wrapper_attr("shield")
    flight.assert_same(charge(again), charge(env))


def test_a_default_spec_holds_only_the_settings_of_the_first_release():
    (wrapper,) = json.loads(gym.make(SHIELDED).spec.to_json())["additional_wrappers"]
    assert wrapper["kwargs"] == {"shield": None, "penalty": 0.0}


def test_a_sync_env_batches_every_key_as_numbers():
    assert type(gym.make(SHIELDED).reset(seed=0)[1]["mode"]) is int
    log = charge(gym.make_vec(SHIELDED, 2, "sync"))
    assert {values.dtype.kind for values in log.values()} <= set("bif")
    assert (log["mode"] == Mode.EVADE).any()


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_unknown_keyword_is_both_errors(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        make(SHIELDED, frameskip=1)
    assert isinstance(caught.value, ValueError)


def test_the_vector_wrapper_passes_on_what_a_sync_env_offers():
    envs = gym.make_vec(SHIELDED, 2, render_mode="rgb_array", autoreset_mode="Disabled")
    assert envs.autoreset_mode is gym.vector.AutoresetMode.DISABLED
    envs.set_attr("adversary", ["none", "pursuit"])
    assert envs.get_attr("adversary") == ("none", "pursuit")
    assert envs.get_attr("shield") == (envs.shield,) * 2
    with pytest.raises(ValueError, match="fixed"):
        envs.set_attr("margin", 1.0)
    log = charge(envs, 25)
    assert log["disturbance"][-1].any(axis=1).tolist() == [False, True]
    assert log["mode"][-1].all()
    envs.reset(options={"reset_mask": np.array([True, False])})
    info = envs.step(np.zeros((2, 2)))[4]
    assert (info["mode"] > 0).tolist() == [False, True]
    assert info["certified"].all()
    assert [frame.shape for frame in envs.render()] == [f.shape for f in envs.call("render")]


def test_a_registered_task_with_no_slot_gets_a_shielded_id():
    class Drift(hcwgym.Task):
        def starts(self, game, rng, count):
            return np.tile([-900.0, 0, 0, 0], (count, 1))

        def rewards(self, game, states, controls):
            return np.zeros(len(states))

        def goal_position(self, game):
            return np.zeros(2)  # inside the keep-out, where no recovery can end

    hcwgym.register(Drift, "mine/Drift-v3")
    try:
        for make in gym.make, gym.make_vec:
            assert not charge(make("mine/ShieldedDrift-v3"))["cost"].any()
    finally:
        del gym.registry["mine/Drift-v3"], gym.registry["mine/ShieldedDrift-v3"]


def test_under_real_gravity_info_says_which_objects_are_in_range():
    game = Game(neighbours=2)
    env = gym.make(SHIELDED, game=game, dynamics="j2", grid=flight.flat_grid(game))
    far = 2 * env.get_wrapper_attr("shield").range
    with pytest.warns(UserWarning, match="starts outside the shield's range"):
        info = env.reset(options={"state": [-1000, 0, 0, 0, far, 0, 0, 0, 0, 1000, 0, 0]})[1]
    assert info["in_range"].tolist() == [True, False, True]


def test_a_range_short_of_the_operating_area_is_warned_of():
    class Wide(hcwgym.Task):
        starts = rewards = print

        def operating_radius(self, game):
            return 1e6

    with pytest.warns(UserWarning, match="operating area 1,000,000 m"):
        ShieldWrapper(gym.make(ID, task=Wide, dynamics="j2"))
    held = {"constraints": [hcwgym.constraints.KeepIn(2000.0)]}
    with warnings.catch_warnings(action="error"):  # the keep-in holds it within the range
        ShieldWrapper(gym.make(ID, task=Wide, game=held, dynamics="j2"))


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_start_outside_the_range_is_warned_of_once(make, recwarn):
    env = make(SHIELDED, dynamics="nonlinear")
    env.reset(seed=0)
    assert not recwarn.list
    for _ in range(2):
        env.reset(options={"state": [1e6, 0, 0, 0]})
    assert ["starts outside" in str(each.message) for each in recwarn] == [True]


@pytest.mark.parametrize("wrap", [ShieldWrapper, lambda env, x="shield": FilterWrapper(env, x)])
def test_a_shield_covers_the_eccentricity_of_its_env(wrap):
    def env():
        return gym.make(ID, dynamics="nonlinear", eccentricity=0.005, adversary="worst_case")

    log = charge(wrap(env()))
    assert log["certified"].all()
    assert not log["cost"].any()
    wrap(env(), Shield(dynamics="nonlinear", eccentricity=0.006))
    with pytest.raises(ValueError, match=r"up to eccentricity=0\.001"):
        wrap(env(), Shield(dynamics="nonlinear", eccentricity=0.001))


def test_info_holds_the_escape_in_one_env_and_in_a_batch():
    one, many = charge(gym.make(SHIELDED)), charge(gym.make_vec(SHIELDED, 2))
    flight.assert_same(one["escape"], many["escape"][:, 1])
    assert one["escape"].shape == (50, 2, 3)
    flight.assert_same(np.abs(one["escape"][:, 1, 1:]), np.full((50, 2), 0.1))
