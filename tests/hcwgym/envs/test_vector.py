"""The native vector env against Gymnasium's, and the shielded env in other people's workers."""

import subprocess
import sys
from unittest import mock

import gymnasium as gym
import numba
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

import shields
from hcwgym import Game
from hcwgym.core import jit
from tests import flight

MODES = [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP]
NOISY = Game(dimensions=3, position_error=2, velocity_error=0.01)


class SameStarts(gym.Wrapper):
    """A single env draws a new key for each episode. Give it the one that a native env derives."""

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            return self.env.reset(seed=seed)
        with mock.patch("hcwgym.envs.single.stream_key") as stream_key:
            stream_key.return_value = self.unwrapped.world.episodes["key"][0]
            return self.env.reset()


def assert_same_info(native, sync):
    """Equal wherever Gymnasium's mask says that an env has the key."""
    for key in [key for key in sync if key[0] != "_"]:
        mask = sync[f"_{key}"]
        assert np.array_equal(native[f"_{key}"], mask), key
        if key == "final_info":
            assert_same_info(native[key], sync[key])
        elif key == "cost" and "final_info" in sync:  # ours keeps an episode's last cost
            np.testing.assert_array_equal(native[key], sync[key] + sync["final_info"][key])
        else:
            assert np.array_equal(np.stack(native[key][mask]), np.stack(sync[key][mask])), key


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Conjunction", {"adversary": "pursuit", "terminate_on_entry": True}),
        ("ShieldedConjunction", {"adversary": "worst_case", "penalty": 0.5}),
        pytest.param(
            "ShieldedConjunction",
            {"adversary": "none", "recovery": "pd", "evasion": "pd"},
            marks=pytest.mark.slow,  # it solves a grid
        ),
        ("ShieldedConjunction", {"game": {"position_error": 2}, "adversary": "random"}),
        pytest.param(
            "ShieldedConjunction", {"game": NOISY, "dynamics": "j2"}, marks=pytest.mark.slow
        ),
    ],
)
def test_native_and_single_envs_agree_step_for_step(mode, name, settings):
    name, settings = f"hcwgym/{name}-v0", settings | {"max_episode_steps": 70}
    native = gym.make_vec(name, 3, autoreset_mode=mode, **settings)
    sync = gym.vector.SyncVectorEnv(
        [lambda: SameStarts(gym.make(name, **settings))] * 3, autoreset_mode=mode
    )
    assert native.metadata["autoreset_mode"] is mode
    (ours, our_info), (theirs, their_info) = native.reset(seed=5), sync.reset(seed=5)
    np.testing.assert_array_equal(ours, theirs)
    assert_same_info(our_info, their_info)
    native.action_space.seed(0)
    endings = overrides = 0
    for _ in range(145):
        actions = 0.2 * native.action_space.sample()
        ours, theirs = native.step(actions), sync.step(actions)
        flight.assert_same(ours[:4], theirs[:4])
        assert_same_info(ours[4], theirs[4])
        endings += (ours[2] | ours[3]).sum()
        overrides += np.sum(ours[4].get("intervened", 1))
    assert endings >= 6
    assert overrides


@pytest.mark.filterwarnings("ignore:A step was not certified")
@pytest.mark.parametrize("mode", MODES)
def test_the_shield_begins_anew_in_each_env_that_resets(mode):
    envs = gym.make_vec(
        "hcwgym/ShieldedStationKeep-v0", 2, autoreset_mode=mode, terminate_on_entry=True
    )
    envs.reset(seed=0, options={"state": [[-150, 0, 0, 0], [-900, 0, 12, 0]]})
    _, reward, terminated, _, info = envs.step(np.ones((2, 2)) * [1, 0])
    assert list(terminated) == [True, False]
    if mode is AutoresetMode.NEXT_STEP:
        _, reward, _, _, info = envs.step([[np.nan, np.nan], [1, 0]])  # ignored, with no warning
        assert reward[0] == 0
    else:
        assert info["final_info"]["mode"][0] == shields.Mode.EVADE
        assert abs(info["final_obs"][0][0]) < 0.2
    assert info["state"][0, 0] > 900
    assert (info["mode"][0], info["certified"][0], info["intervened"][0]) == (0, True, False)
    assert envs.step(np.zeros((2, 2)))[4]["certified"].all()


@pytest.mark.skipif(numba.config.NUMBA_NUM_THREADS < 2, reason="needs two threads")
@pytest.mark.parametrize(("task", "policy"), [("Transfer", "ram"), ("Fleet", "random")])
def test_results_do_not_depend_on_the_number_of_threads(monkeypatch, task, policy):
    monkeypatch.setattr(jit._ThreadSavings, "book", lambda *_: None)  # keep the threads on
    monkeypatch.setattr(jit._ThreadSavings, "closed_until", 0.0)
    logs = []
    for threads in 1, numba.config.NUMBA_NUM_THREADS:
        numba.set_num_threads(threads)
        logs.append(flight.fly(task, policy, shield={}, count=304, steps=40, adversary="random"))
    assert logs[0]["intervened"].any()
    flight.assert_same(*logs)


WORKERS = """
import gymnasium as gym, numpy as np, torch, hcwgym, shields
from stable_baselines3.common.vec_env import SubprocVecEnv

def make():
    import shields.reach.cache
    shields.reach.cache.solve = None  # a worker that solved for itself would fail
    return gym.make("hcwgym/ShieldedConjunction-v0")

def in_fork():
    envs = gym.make_vec("hcwgym/ShieldedConjunction-v0", 256)
    envs.reset(seed=0)
    envs.step(np.zeros((256, 2)))
    return make()

if __name__ == "__main__":
    torch.ones(300, 300) @ torch.ones(300, 300)
    shields.solve(hcwgym.Game(), shields.Grid((-900,) * 4, (900,) * 4, (13,) * 4), horizon=1.0)
    shields.Shield()
    forked = gym.vector.AsyncVectorEnv([in_fork] * 2, context="fork")
    served = SubprocVecEnv([make] * 2)
    forked.reset(seed=0), served.seed(0), served.reset()
    overrides = 0
    for _ in range(80):
        ours, theirs = forked.step(np.zeros((2, 2))), served.step(np.zeros((2, 2)))
        assert (ours[0] == theirs[0]).all() and not ours[4]["cost"].any()
        overrides += ours[4]["intervened"].sum()
    forked.close(), served.close()
    print(overrides)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_workers_share_one_solve_after_threads_and_torch_ran_in_the_parent(tmp_path):
    script = tmp_path / "workers.py"
    script.write_text(WORKERS)
    assert int(subprocess.check_output([sys.executable, script], timeout=300)) > 0


def test_disabled_autoreset_and_a_reset_mask_match_gymnasiums():
    name, mode = "hcwgym/Conjunction-v0", AutoresetMode.DISABLED
    native = gym.make_vec(name, 4, autoreset_mode=mode, terminate_on_entry=True)
    sync = gym.make_vec(name, 4, "sync", {"autoreset_mode": mode}, terminate_on_entry=True)
    assert native.autoreset_mode is mode
    native.reset(seed=0), sync.reset(seed=0)
    actions, resets = np.zeros((4, 2)), 0
    for step in range(150):
        ours, theirs = native.step(actions), sync.step(actions)
        flight.assert_same(ours[:4], theirs[:4])
        if (done := ours[2] | ours[3]).any():
            with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
                native.step(actions)
            ours, theirs = (
                e.reset(seed=step, options={"reset_mask": done}) for e in (native, sync)
            )
            flight.assert_same(ours[0], theirs[0])
            assert_same_info(ours[1], theirs[1])
            resets += not done.all()
    assert resets > 3
    for key in "task", "game", "slot", "state", "observation_space", "render_mode":
        flight.assert_same(native.get_attr(key), sync.call(key))


def test_same_step_mode_keeps_the_last_cost_in_plain_sight():
    envs = gym.make_vec(
        "hcwgym/Transfer-v0", 2, autoreset_mode="same_step", terminate_on_entry=True
    )
    envs.reset(seed=0, options={"state": [[100, 0, 0, 0], [900, 0, 0, 0]]})
    info = envs.step(np.zeros((2, 2)))[4]
    assert list(info["cost"]) == list(info["final_info"]["cost"]) == [1, 0]
    assert info["_cost"].all()


@pytest.mark.parametrize("mode", MODES)
def test_a_native_batch_renders_the_frames_of_single_envs(mode):
    name, settings = "hcwgym/Transfer-v0", {"render_mode": "rgb_array", "max_episode_steps": 3}
    native = gym.make_vec(name, 2, autoreset_mode=mode, **settings)
    makers = [lambda: SameStarts(gym.make(name, **settings))] * 2
    sync = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    native.reset(seed=0), sync.reset(seed=0)
    for _ in range(5):
        native.step(np.ones((2, 2))), sync.step(np.ones((2, 2)))
        flight.assert_same(native.render(), sync.render())
