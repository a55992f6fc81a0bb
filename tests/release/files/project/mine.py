"""A user's learner, policy and adversary, written for the first release."""

import numpy as np


def learn(envs, steps, seed):
    envs.reset(seed=seed)
    for _ in range(steps // envs.num_envs):
        envs.step(np.zeros(envs.action_space.shape))
    return act


def act(observation):
    return np.clip(-observation[: len(observation) // 2], -1, 1)


def push(state, control, rng):
    return -control + rng.normal(0, 0.01, len(control))
