"""Train stock Stable-Baselines3 PPO under the shield. Needs the `train` extra.

python examples/train_with_sb3.py [STEPS]
hcwgym compare --policy hcwgym-ppo.zip
"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv

import shields


class Tally(BaseCallback):
    """Add up the cost and the interventions of every training step."""

    cost = interventions = 0

    def _on_step(self):
        for info in self.locals["infos"]:
            self.cost += info["cost"]
            self.interventions += info["intervened"]
        return True


def make_env():
    return shields.ShieldWrapper(gym.make("hcwgym/Transfer-v0"))


if __name__ == "__main__":
    steps = int(float(sys.argv[1])) if len(sys.argv) > 1 else 200_000
    envs = DummyVecEnv([make_env] * 16)  # observations are of order one: no need to normalise
    model = PPO(
        "MlpPolicy", envs, n_steps=128, batch_size=256, learning_rate=1e-3, gamma=0.97, seed=0
    )
    tally = Tally()
    model.learn(steps, callback=tally)
    model.save("hcwgym-ppo.zip")
    print(
        f"{model.num_timesteps} steps, cost {tally.cost:.0f}, {tally.interventions} interventions"
    )
