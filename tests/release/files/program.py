"""A user's program for the first release: it uses every name that its reference page lists."""

import functools
import warnings

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from stable_baselines3 import A2C

import agents
import hcwgym
import shields
from agents.attack import Case, Findings, attack
from agents.evaluation import Arm, Comparison, Episodes
from agents.learning import Recipe, Run, SB3VecEnv, load_adversary, train
from agents.sweep import benchmark
from shields import plots

ENV_KEYS = {"state", "control", "disturbance", "separation", "cost", "is_success"}
SHIELD_KEYS = {"intervened", "proposed_action", "mode", "value", "certified", "unexpected"}
SHIELD_KEYS |= {"source", "escape_mode"}
game = hcwgym.Game(0.0011, 0.1, 0.05, 200.0, 5.0, 2, 0.0, 0.0)
assert game == hcwgym.Game()
assert hcwgym.Game.from_orbit(500e3, 100, 10, keep_out=50).max_disturbance == 0.05

# Envs
for task in ("StationKeep", "Conjunction", "Transfer", "Inspect"):
    env = gym.make(f"hcwgym/Shielded{task}-v0", margin=10.0, penalty=0.5, adversary="worst_case")
    assert env.reset(seed=0)[1]["certified"]
    info = env.step([1.0, 0.0])[4]
    assert info.keys() >= ENV_KEYS | SHIELD_KEYS
    assert (info["mode"].name, info["source"]) == ("NOMINAL", shields.Source.AGENT)
    assert (env.unwrapped.task, env.unwrapped.game) == (task, game)
    assert f"hcwgym/{env.unwrapped.task}-v0" in gym.registry
    assert env.unwrapped.slot.tolist() == [300 if task == "Inspect" else 1000, 0]
assert [int(mode) for mode in shields.Mode] == [0, 1, 2]
assert {"AGENT", "GRID", "CHECK", "STORED", "PD", "NEAREST"} <= {s.name for s in shields.Source}

env = gym.make(
    "hcwgym/Transfer-v0",
    game=hcwgym.Game(position_error=1.0),
    adversary=lambda state, control, rng: -control,
    adversary_budget=5,
    navigation=lambda state, rng: np.ones(4),
    terminate_on_entry=True,
    dynamics="hcw",
    inclination=1.0,
    render_mode="rgb_array",
)
observation, info = env.reset(seed=0, options={"state": [-1000, 0, 0, 0]})
assert np.allclose(observation * env.unwrapped.observation_scale, info["estimate"])
env.unwrapped.state = [2000, 0, 0, 0]
env.unwrapped.state[1] = 500
assert np.allclose(env.step([0, 0])[4]["state"], [2000, 500, 0, 0], atol=1)
assert env.render().shape == (480, 640, 3)
try:
    gym.make("hcwgym/Transfer-v0", frameskip=2)
except ValueError:
    pass
else:
    raise AssertionError("An unknown setting was accepted.")

env = hcwgym.SafetyGymnasiumWrapper(shields.ShieldWrapper(gym.make("hcwgym/Inspect-v0")))
env.reset(seed=0)
assert len(env.step([0, 0])) == 6

both = hcwgym.parallel_env("Transfer", wrapper=functools.partial(shields.ShieldWrapper, margin=10))
both.reset(seed=0)
rewards, *_, infos = both.step({"player_1": [1, 0], "player_2": [0, 1]})[1:]
assert rewards["player_1"] == -rewards["player_2"]
assert infos["player_2"]["cost"] == 0
assert (both.state() * both.observation_scale).shape == (4,)

envs = gym.make_vec("hcwgym/Transfer-v0", 4, autoreset_mode="same_step", max_episode_steps=1)
envs = shields.VectorShieldWrapper(envs, correction="nearest")
envs.reset(seed=0)
info = envs.step(np.zeros((4, 2)))[4]
assert info["final_info"].keys() >= ENV_KEYS | SHIELD_KEYS
assert np.stack(info["final_obs"]).shape == (4, 4)
batch = SB3VecEnv(envs)
A2C("MlpPolicy", batch).learn(20)
assert batch.batch_info["cost"].shape == (4,)

# The shield, and sets
box = shields.Box.around((1000, 0), game)
assert box == shields.Box(box.low, box.high)
shield = shields.Shield(game, margin=5, safe_clearance=20, recovery="pd", recovery_box=box)
assert shield.value([[-600, 0, 5, 0], [-250, 0, 9, 0]]).shape == (2,)
assert shield.is_certified([-600, 0, 5, 0]) and not shield.is_certified([-250, 0, 9, 0])
decision = shield.filter([-400, 0, 5, 0], [0.1, 0.0])
assert isinstance(decision, shields.Decision)
assert decision.intervened and decision.certified and not decision.unexpected
assert (decision.mode, decision.escape_mode) == (shields.Mode.EVADE, 0)
assert decision.control.shape == (2,) and decision.value > 0 and decision.source.name
shield.reset()
assert (shield.game, shield.margin) == (game, 5) and shield.range >= 39e3 and shield.automaton
assert shield.grid.contains([0, 0, 0, 0])
env = shields.ShieldWrapper(gym.make("hcwgym/Conjunction-v0", max_episode_steps=30), shield)
assert env.shield.margin == 5

grid = shields.Grid((-900, -900, -8, -8), (900, 900, 8, 8), (9, 9, 5, 5))
values = shields.solve(game, grid, 20, kind="corners", disturbance=True, progress=False)
values.save("values.npz")
assert np.array_equal(shields.ValueGrid.load("values.npz").values, values.values)
shields.Shield(game, grid="values.npz", dynamics="hcw", evasion="optimal", certify=False)
captured = shields.CaptureSet(game, box, 1200, grid=grid, disturbance=False, avoid=False)
assert captured.captures([1400, 0, 0, 0]) and 890 < captured.time_to_capture([1400, 0, 0, 0]) < 910
assert len(captured.spread) == 4
captured.save("captured.npz")
assert shields.CaptureSet.load("captured.npz").times().shape == grid.shape

# Figures
flight = plots.record(env, lambda observation: [0, 0], seed=0, state=[-600, 0, 5, 0])
assert isinstance(flight, plots.Flight) and flight.task == "Conjunction"
assert flight.states.shape == (31, 4) and flight.positions.shape == (31, 2)
plots.encounter(flight, title="Coasting")
plots.trajectory(flight)
plots.animate(flight, "flight.gif", frames=2)
plots.geometry(game, [-600, 0, 5, 0])
plots.escapes(game)
plots.slices(shield, [(5, 0)])
plots.growth([values], (5, 0))
axes = Figure().add_subplot()
plots.draw_keep_out(axes, game)
plots.draw_slice(axes, values, (5, 0))
plots.save(axes.figure, "axes.svg")

# Policies, training and attacks
scenario = agents.Scenario("Inspect", game, adversary="worst_case", max_episode_steps=10)
scenario = scenario.updated(margin=10.0)
assert agents.Scenario.from_dict(scenario.to_dict()) == scenario
assert scenario.unshielded().shield is None and scenario.shield.margin == 10
assert scenario.env().reset()[0].shape == (4,) and scenario.vector_env(2).num_envs == 2
for name in ("pd", "ram", "dither", "random", "coast", "trained", "mine.py:act", "mine:act"):
    policy = agents.load_policy(name, "Inspect", game)
    assert policy(np.ones(4)).shape == (2,) and policy(np.ones((3, 4))).shape == (3, 2)
episodes = agents.evaluate(scenario, "ram", 3, 1, record=1)
assert isinstance(episodes, Episodes) and len(episodes) == 3 and not episodes.entered.any()
assert episodes.trajectories[0].states.shape == (11, 4)
result = agents.compare(scenario, {"PD": "pd", "mine": lambda obs: -obs[:2]}, 2, 0)
assert isinstance(result, Comparison) and isinstance(result.arms[0], Arm)
assert [(arm.policy, arm.shielded) for arm in result.arms[:2]] == [("PD", False), ("PD", True)]
assert result.arms[0].episodes.least_separation.shape == (2,) and "PD" in str(result)
assert result.to_dict()["format"] == "hcwgym comparison"
result.save_report("report.html")
result.save_figure("figure.png")
result.save_csv("episodes.csv")

run = train(scenario, Recipe("ppo", 200, 1, envs=2), out="short", overwrite=False)
assert isinstance(run, Run) and run.curve[-1]["total_entries"] == 0
agents.evaluate(scenario, run.policy, 2)
with warnings.catch_warnings(action="ignore"):  # it learned nothing, and later releases say so
    train(scenario, Recipe("sac", 64, envs=2))
gym.make("hcwgym/Transfer-v0", adversary=load_adversary("player2", game)).reset()
assert benchmark("sweep.toml", "sweep", workers=1, progress=False)["name"] == "Released"

found = attack(agents.Scenario().updated(certify=False), 20_000, 0, blind=False, shield=None)
assert isinstance(found, Findings) and found.entries
found.case.save("found.json")
assert Case.load("found.json").replay().entries == 1
