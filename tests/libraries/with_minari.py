"""Minari records `info`, and recovers an env that repeats the data."""

import os

import gymnasium as gym
import minari
import numpy as np

import shields

os.environ["MINARI_DATASETS_PATH"] = os.getcwd()
for name, env in {
    "by_id": gym.make("hcwgym/ShieldedInspect-v0", game={"dt": 2}, margin=10),
    "wrapped": shields.ShieldWrapper(gym.make("hcwgym/Inspect-v0", game={"dt": 2}), margin=10),
}.items():
    env = minari.DataCollector(env, record_infos=True)
    for seed in range(2):
        observation, ended = env.reset(seed=seed)[0], [False]
        while not any(ended):
            observation, _, *ended, _ = env.step(np.clip(-6 * observation[:2], -1, 1))
    env.create_dataset(f"hcwgym/{name}-v0", algorithm_name="ram", description="A rammer.")

    dataset = minari.load_dataset(f"hcwgym/{name}-v0")
    episode, env = dataset[1], dataset.recover_environment()
    assert episode.infos["intervened"].any()
    assert not episode.infos["cost"].any()
    env.reset(seed=1)
    assert np.array_equal([env.step(a)[0] for a in episode.actions], episode.observations[1:])
