"""sb3-contrib trains a recurrent policy on the native batch, and a masked one."""

import gymnasium as gym
from sb3_contrib import MaskablePPO, RecurrentPPO

import shields
from agents import Scenario, evaluate
from agents.learning import SB3VecEnv

envs = SB3VecEnv(gym.make_vec("hcwgym/ShieldedTransfer-v0", 4, autoreset_mode="same_step"))
small = {"n_steps": 32, "batch_size": 32, "n_epochs": 1}
model = RecurrentPPO("MlpLstmPolicy", envs, policy_kwargs={"lstm_hidden_size": 8}, **small)
assert not evaluate(Scenario(), model.learn(128), 2).entered.any()
MaskablePPO("MlpPolicy", shields.MaskWrapper(gym.make("hcwgym/Transfer-v0")), **small).learn(64)
