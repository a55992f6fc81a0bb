"""What must be the same in every release. `make_files.py` stored it from the first."""

import importlib
import inspect

import gymnasium as gym
import numpy as np

import hcwgym
import shields

TASKS = ("StationKeep", "Conjunction", "Transfer", "Inspect")
# For each name, the game's fields and the env's settings.
GAMES = {
    "default": ({}, {}),
    "random": ({"dt": 20.0, "keep_out": 50.0}, {"adversary": "random", "adversary_budget": 3.0}),
    "worst_case": ({"mean_motion": 0.0}, {"adversary": "worst_case", "terminate_on_entry": True}),
    "weak": ({"max_thrust": 0.002, "max_disturbance": 0.001, "dt": 30.0}, {"adversary": "none"}),
    "noisy_3d": ({"dimensions": 3, "position_error": 5.0, "velocity_error": 0.05}, {}),
    "j2": ({"position_error": 1.0}, {"dynamics": "j2", "navigation": "worst_case"}),
}
MODULES = ("hcwgym", "shields", "shields.plots", "agents")
MODULES += tuple(f"agents.{name}" for name in ("evaluation", "learning", "sweep", "attack"))
_STEPS, _EPISODE, _ENVS = 14, 6, 3
_DECISION = ("control", "intervened", "mode", "certified", "value")


def flight(task, name, autoreset=None):
    """A few short episodes of random actions, in one env or, with `autoreset`, in a batch."""
    fields, settings = GAMES[name]
    settings = {"game": hcwgym.Game(**fields), "max_episode_steps": _EPISODE, **settings}
    if autoreset is None:
        env = gym.make(f"hcwgym/{task}-v0", **settings)
    else:
        env = gym.make_vec(f"hcwgym/{task}-v0", _ENVS, autoreset_mode=autoreset, **settings)
    starts = [env.reset(seed=seed)[1]["state"] for seed in range(8)]
    rows = []
    for action in np.random.default_rng(0).uniform(-1.2, 1.2, (_STEPS, *env.action_space.shape)):
        observation, reward, terminated, truncated, info = env.step(action)
        rows.append((observation, reward, terminated, truncated, info["state"]))
        if autoreset is None and (terminated or truncated):
            starts.append(env.reset()[1]["state"])
    names = ("observations", "rewards", "terminated", "truncated", "states")
    return {"starts": np.array(starts)} | _columns(names, rows)


def whole_episode(task):
    """To the time limit or out of the area, under a thrust that passes through the keep-out."""
    env, rows = gym.make(f"hcwgym/{task}-v0"), []
    observation, _ = env.reset(seed=1)
    for step in range(1000):
        action = -6 * observation[:2] - observation[2:] if step < 120 else np.ones(2)
        observation, reward, terminated, truncated, info = env.step(action)
        rows.append((reward, terminated, info["cost"], info["separation"], info["is_success"]))
        if terminated or truncated:
            break
    return _columns(("rewards", "terminated", "cost", "separation", "success"), rows)


def encounters(count):
    """States that close on the keep-out, about half of them too fast, each with a thrust."""
    rng = np.random.default_rng(0)
    angle, speed = rng.uniform(0, 2 * np.pi, count), rng.uniform(0, 8, count)
    heading = angle + rng.uniform(-0.5, 0.5, count)
    distance = 200 + rng.uniform(0, 1, count) * (60 + 6 * speed**2)
    positions = distance * np.array([np.cos(angle), np.sin(angle)])
    velocities = -speed * np.array([np.cos(heading), np.sin(heading)])
    return np.vstack([positions, velocities]).T, rng.uniform(-0.1, 0.1, (count, 2))


def decisions():
    """What the default shield makes of each encounter, met afresh."""
    shield, rows = shields.Shield(hcwgym.Game()), []
    for state, control in zip(*encounters(1000), strict=True):
        shield.reset()
        decision = shield.filter(state, control)
        rows.append([*(getattr(decision, name) for name in _DECISION), shield.is_certified(state)])
    return _columns((*_DECISION, "is_certified"), rows)


def parameters(item):
    """The names that a call may give by position, and those that it must give by name."""
    found = inspect.signature(item).parameters.values()
    kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    return [[each.name for each in found if each.kind is kind] for kind in kinds]


def public_names():
    modules = map(importlib.import_module, MODULES)
    return {f"{m.__name__}:{name}": getattr(m, name) for m in modules for name in m.__all__}


def _columns(names, rows):
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
