"""Shield your own agent in one line.

Run this file, or get a report on its agent:

    hcwgym compare --policy examples/shield_your_agent.py:act
"""

import gymnasium as gym
import numpy as np

import shields


def act(observation):
    """Fly straight to the slot, as if Player 2 were not in the way."""
    position, velocity = np.split(observation, 2)  # x is along-track and y is radial
    position = position - np.eye(len(position))[0]  # observed, the slot is at x = 1
    return np.clip(-8 * position - 8 * velocity, -1, 1)


def fly(env):
    observation, info = env.reset(seed=0)
    cost, closest, done = 0.0, np.inf, False
    while not done:
        observation, _, terminated, truncated, info = env.step(act(observation))
        cost += info["cost"]
        closest = min(closest, info["separation"])
        done = terminated or truncated
    return f"cost {cost:.0f}, closest approach {closest:.0f} m, success {info['is_success']}"


if __name__ == "__main__":
    env = gym.make("hcwgym/Transfer-v0", adversary="worst_case")
    print("unshielded:", fly(env))
    env = shields.ShieldWrapper(env)
    print("shielded:", fly(env))
