"""RL Zoo sets the physics from its command line, trains, and evaluates what it saved."""

import sys
from pathlib import Path

from rl_zoo3.enjoy import enjoy
from rl_zoo3.train import train
from stable_baselines3 import PPO

ID = "hcwgym/ShieldedTransfer-v0"
Path("zoo.yml").write_text(f"{ID}: {{policy: MlpPolicy, n_timesteps: 512, n_steps: 256}}")
common = ["zoo", "--algo", "ppo", "--env", ID, "--gym-packages", "shields", "-f", "logs"]
sys.argv = [*common, "--conf-file", "zoo.yml", "--env-kwargs", "game:dict(dt=2, dimensions=3)"]
train()
assert PPO.load(next(Path("logs").rglob("*v0.zip"))).action_space.shape == (3,)
sys.argv = [*common, "--no-render", "-n", "200"]
enjoy()
