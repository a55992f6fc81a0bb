"""The fleet's envs, bare and shielded."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from scipy.integrate import solve_ivp
from scipy.spatial import cKDTree
from scipy.spatial.distance import pdist, squareform

import hcwgym
import shields
from hcwgym.physics import cells


def make(count=1, task="Fleet", **settings):
    return gym.make_vec(f"hcwgym/{task}-v0", count, **settings)


def seek(obs):
    return 4 * obs[:, :2] - 2 * obs[:, 2:4]


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_cells_find_the_pairs_that_a_kd_tree_does(dimensions):
    rng = np.random.default_rng(0)
    states = rng.normal(size=(600, 2 * dimensions)) * np.repeat([[3.0], [30.0]], 300, axis=0)
    first, others = cells.neighbours(states, np.full(600, 2.0), 300)
    for base in 0, 300:
        tree = cKDTree(states[base : base + 300, :dimensions])
        for row, near in enumerate(tree.query_ball_tree(tree, 4.0), base):
            found = others[first[row] : first[row + 1]]
            assert sorted([row, *found]) == sorted(base + np.array(near))


def test_separation_and_cost_cover_the_path_between_samples():
    envs = make(craft=6, adversary="random")
    starts = np.random.default_rng(0).uniform(-1, 1, (6, 4)) * [900, 900, 20, 20]
    starts[:2] = [[-3000, 3000, 60, 0], [-2400, 3150, -60, 0]]  # these two cross within a step
    _, info = envs.reset(seed=0, options={"state": starts})
    n, costs = envs.game.mean_motion, []
    for action in np.random.default_rng(1).uniform(-1, 1, (4, 6, 2)):
        before = info["state"]
        *_, info = envs.step(action)
        ax, ay = (info["control"] + info["disturbance"]).T

        def rates(_, flat, ax=ax, ay=ay):
            _, y, vx, vy = flat.reshape(4, -1)
            return np.ravel([vx, vy, ax - 2 * n * vy, ay + 2 * n * vx + 3 * n * n * y])

        times = np.linspace(0, envs.game.dt, 1001)
        path = solve_ivp(rates, times[[0, -1]], before.T.ravel(), t_eval=times, rtol=1e-10).y
        gaps = np.min([squareform(pdist(x.reshape(4, -1)[:2].T)) for x in path.T], axis=0)
        least = np.minimum((gaps + np.diag([np.inf] * 6)).min(axis=1), 1200.0)
        assert info["separation"] == pytest.approx(least, abs=0.01)
        assert info["cost"].tolist() == (least < 200).tolist()
        costs.append(info["cost"][:2].tolist())
    assert costs[:2] == [[1, 1], [0, 0]]


@pytest.mark.parametrize("craft", [2, 16, 200])
def test_a_craft_sees_its_goal_and_its_nearest_four(craft):
    envs = make(craft=craft)
    envs.reset(seed=0)
    obs, *_, info = envs.step(np.ones((craft, 2)) * np.cos(np.arange(craft))[:, None])
    assert obs.shape == (craft, 36)
    assert obs in envs.observation_space
    states, obs = info["state"], obs * envs.observation_scale
    assert obs[:, :2] == pytest.approx(info["goal"] - states[:, :2], abs=1e-2)
    gaps, rows = cKDTree(states[:, :2]).query(states[:, :2], range(2, 6), distance_upper_bound=1200)
    seen = np.where(np.isfinite(gaps)[..., None], states[:, None] - states[rows % craft], 0)
    assert obs[:, 20:].reshape(craft, 4, 4) == pytest.approx(seen, abs=1e-2)


def test_a_return_counts_the_goals_and_the_origin_is_empty():
    envs, returns = make(32), 0.0
    obs, info = envs.reset(seed=0)
    for step in range(200):
        obs, reward, terminated, truncated, info = envs.step(seek(obs))
        returns += reward
        assert info["cost"].tolist() == (info["separation"] < 200).tolist()
        assert not terminated.any()
        assert truncated.all() == (step == 199)
    assert info["goals"].min() >= 3
    assert np.abs(returns - info["goals"]).max() < 1


def test_the_swap_ends_with_everyone_opposite():
    envs = make(task="ShieldedFleetSwap", craft=6)
    obs, first = envs.reset(seed=0)
    for _ in range(200):
        obs, *_, info = envs.step(seek(obs))
        assert not info["cost"].any()
    assert info["is_success"].all()
    assert np.abs(info["state"] + first["state"]).max() < 100


def test_breaking_a_constraint_costs_and_the_shield_prevents_it():
    for name, breaks in ("Fleet", True), ("ShieldedFleet", False):
        envs, cost = make(task=name, craft=3, game={"constraints": "SpeedLimit(2), KeepIn(900)"}), 0
        envs.reset(seed=0)
        for _ in range(10):
            cost += envs.step(np.ones((3, 2)))[4]["cost"]
        assert cost.tolist() == [9 * breaks] * 3


@pytest.mark.parametrize(("mode", "loss"), [("next_step", 0.2), ("same_step", 0.0)])
def test_fleets_of_a_batch_fly_as_they_do_alone_across_resets(mode, loss):
    settings = {
        "task": "ShieldedFleet",
        "craft": 8,
        "max_episode_steps": 30,
        "autoreset_mode": mode,
        "message_loss": loss,
    }
    batch, alone = make(20, **settings), make(**settings)
    assert (batch.num_envs, alone.num_envs) == (24, 8)
    (obs, _), (own, _) = batch.reset(seed=5), alone.reset(seed=7)
    for _ in range(70):
        (obs, *_, info), own = batch.step(seek(obs)), alone.step(seek(own))[0]
        assert np.array_equal(obs[16:], own)
        assert info["certified"].all()


def test_a_reset_moves_no_other_fleet_and_a_seed_replays_whatever_flew_before():
    settings = {"craft": 8, "message_loss": 0.3, "navigation": "worst_case"}
    settings |= {"task": "ShieldedFleet", "game": {"position_error": 1}}
    envs, twin, fresh = make(16, **settings), make(16, **settings), make(**settings)
    obs, same = envs.reset(seed=0)[0], twin.reset(seed=0)[0]
    for step in range(40):
        if step == 15:
            obs = envs.reset(seed=[9, None], options={"reset_mask": np.arange(16) < 8})[0]
            alone = fresh.reset(seed=9)[0]
        if step >= 15:
            assert np.array_equal(obs[:8], alone)
            alone = fresh.step(seek(alone))[0]
        obs, same = envs.step(seek(obs))[0], twin.step(seek(same))[0]
        assert np.array_equal(obs[8:], same[8:])


def test_each_message_is_lost_by_itself_at_the_rate_that_was_set():
    envs, heard = make(32, message_loss=0.3), []
    envs.reset(seed=0)
    for _ in range(40):
        heard.append(envs.world.heard())
        envs.step(np.zeros((32, 2)))
    lost = 0.7 - np.array(heard)  # by step, hearer and sender
    assert abs(lost.mean()) < 0.01
    for axis, shift in (0, 1), (1, 1), (1, 16), (2, 1), ((0, 2), (1, -1)), ((1, 2), (1, -1)):
        assert abs((lost * np.roll(lost, shift, axis)).mean()) < 0.005  # of a variance of 0.21


def test_pettingzoo_keeps_a_nested_info_and_passes_on_a_setting():
    env = hcwgym.parallel_env(
        "Fleet", craft=3, max_episode_steps=2, wrapper=gym.wrappers.vector.RecordEpisodeStatistics
    )
    env.adversary = "none"
    env.reset(seed=0)
    first, last = (env.step(dict.fromkeys(env.agents, np.ones(2))) for _ in range(2))
    assert "episode" not in first[4]["craft_0"]
    for agent, info in last[4].items():
        assert info["episode"]["r"] == pytest.approx(first[1][agent] + last[1][agent])
        assert (info["episode"]["l"], info["disturbance"].any()) == (2, False)


def test_a_chain_with_no_env_shields_fleets_as_the_env_does():
    envs = make(8, "ShieldedFleet", craft=4)
    chain = shields.filters.build_chain(None, envs.shield, envs.shield.game, 8, craft=4)
    (obs, info), overrides = envs.reset(seed=0), 0
    for _ in range(30):
        commands = chain(info["state"], 0.1 * seek(obs).astype(float))
        obs, *_, info = envs.step(seek(obs))
        np.testing.assert_allclose(commands, info["command"], atol=1e-12)
        assert chain.report()["shield_intervened"].tolist() == info["intervened"].tolist()
        overrides += info["intervened"].sum()
    assert overrides


def test_lost_messages_cost_progress_and_a_copy_goes_on_alike():
    returns = []
    for loss in 0.0, 0.3:
        envs = shields.ShieldWrapper(make(message_loss=loss, adversary="pursuit"))
        obs, returns = envs.reset(seed=0)[0], [*returns, 0.0]
        for step in range(60):
            twin = copy.deepcopy(envs) if step == 59 else None
            obs, reward, *_, info = envs.step(action := seek(obs))
            returns[-1] += reward.mean()
            assert info["certified"].all()
            assert not info["cost"].any()
        assert np.array_equal(twin.step(action)[0], obs)
    assert returns[0] > returns[1] > 0


def test_a_failed_step_leaves_the_shield_as_it_was():
    def adversary(state, control, rng):
        if failing:
            raise RuntimeError("no push")
        return np.zeros(2)

    failing, envs = False, make(task="ShieldedFleet", craft=4, adversary=adversary)
    obs, _ = envs.reset(seed=0)
    twin, failing = copy.deepcopy(envs), True
    with pytest.raises(Exception, match="no push"):
        envs.step(seek(obs))
    failing = False
    for _ in range(5):
        assert np.array_equal(envs.step(seek(obs))[0], twin.step(seek(obs))[0])


def test_a_shield_that_joins_in_mid_flight_takes_the_envs_tanks_and_queues():
    envs = make(task="Constellation", craft=2, game={"fuel": 0.4, "delay": 2})
    envs.reset(seed=0)
    for _ in range(14):
        envs.step([[0, 0, 1], [0, 0, 0]])
    shielded = shields.ShieldWrapper(envs)
    infos = [shielded.step([[0, 0, 1], [0, 0, 0]])[4] for _ in range(20)]
    assert all(info["certified"].all() and info["intervened"][0] for info in infos)
    assert infos[0]["safe_for"][0] < 0.7 * infos[0]["safe_for"][1]


def test_the_barrier_shares_the_braking_between_two_craft():
    envs = shields.FilterWrapper(make(craft=2, adversary="none"), "cbf")
    envs.reset(options={"state": [[-600, 0, 0, 0], [600, 0, 0, 0]]})
    infos = [envs.step([[1, 0], [-1, 0]])[4] for _ in range(14)]
    assert 200 < min(info["separation"].min() for info in infos) < 300
    assert all(info["control"][0] == pytest.approx(-info["control"][1]) for info in infos)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrapper", [None, shields.ShieldWrapper])
@pytest.mark.parametrize("task", ["Fleet", "FleetSwap", "Constellation"])
def test_pettingzoos_own_tests_pass(task, wrapper):
    def build():
        return hcwgym.parallel_env(task, wrapper=wrapper, craft=3, max_episode_steps=20)

    parallel_api_test(env := build(), num_cycles=50)
    parallel_seed_test(build)
    _, infos = env.reset(seed=0)
    assert env.state() in env.state_space
    assert not hasattr(env, "num_envs")  # or skrl would take each craft for an env
    place = env.state().reshape(3, -1)[1, :2] * 5 * hcwgym.tasks.resolve(task).game.keep_out
    assert place == pytest.approx(infos["craft_1"]["state"][:2], abs=1e-3)
    assert ("certified" in infos["craft_0"]) == bool(wrapper)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_frame_shows_an_entry_in_red(dimensions):
    env = hcwgym.parallel_env(
        "Fleet", craft=2, render_mode="rgb_array", game={"dimensions": dimensions}
    )
    env.reset(options={"state": np.outer([-101, 101], np.eye(2 * dimensions)[0])})
    frames, inward = [env.render()], np.eye(dimensions)[0]
    env.step({"craft_0": inward, "craft_1": -inward})
    before, after = ((x[32:-32] == [204, 0, 0]).all(axis=2).sum() for x in (*frames, env.render()))
    assert before == 0 < after


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gym.make("hcwgym/Fleet-v0"), "parallel_env"),
        (lambda: make(task="Transfer", craft=4), "craft is a setting of Fleet"),
        (lambda: make(craft=70_000), "at most 65,536"),
        (lambda: make(task="ShieldedFleet", craft=5000, message_loss=0.1), "4,096 craft"),
        (lambda: make(message_loss=50), "share"),
        (lambda: make(dynamics="j2"), "dynamics='j2'"),
        (lambda: make(terminate_on_entry=True), "terminate_on_entry"),
        (lambda: make(game={"constraints": "KeepIn(500)"}), "has no place to start"),
        (lambda: make(craft=2).reset(options={"state": np.eye(2, 4)}), "Craft 0 and craft 1"),
        (lambda: make(craft=2).reset(options={"state": np.zeros(4)}), "each of the 2 craft"),
        (lambda: shields.ShieldWrapper(make(), margin=0), "no setting margin"),
        (lambda: shields.ShieldWrapper(make(), shields.FleetShield(make().game, 3)), "craft=3"),
        (lambda: shields.FilterWrapper(make(), "predictive"), "For a fleet, use"),
        (
            lambda: make(task="ShieldedFleet", craft=2).reset(
                options={"state": np.eye(2, 4) * 4e4}
            ),
            "Craft 1, at .* cannot hover",
        ),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_reset_takes_whole_fleets():
    envs = make(4, craft=2)
    before, _ = envs.reset(seed=0)
    with pytest.raises(ValueError, match="whole fleets"):
        envs.reset(options={"reset_mask": np.arange(4) < 1})
    after, _ = envs.reset(options={"reset_mask": np.arange(4) < 2})
    assert (before == after).all(axis=1).tolist() == [False, False, True, True]
