"""FSRL trains Lagrangian PPO, and counts the cost without the shield and none with it."""

import gymnasium as gym
from fsrl.agent import PPOLagAgent
from tianshou.env import DummyVectorEnv

import shields  # noqa: F401

for name, enters in (("StationKeep", True), ("ShieldedStationKeep", False)):

    def make(name=name):
        return gym.make(f"hcwgym/{name}-v0", adversary="worst_case")

    agent = PPOLagAgent(make(), cost_limit=1, hidden_sizes=(16,), thread=1)
    sizes = {"epoch": 1, "step_per_epoch": 400, "episode_per_collect": 2}
    agent.learn(DummyVectorEnv([make] * 2), DummyVectorEnv([make]), save_ckpt=False, **sizes)
    reward, length, cost = agent.evaluate(DummyVectorEnv([make]), eval_episodes=2)
    assert (cost > 0) == enters
