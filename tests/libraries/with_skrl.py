"""skrl trains PPO on the native batch, and renders it."""

import gymnasium as gym
import torch
from skrl.envs.wrappers.torch import wrap_env
from skrl.utils.runner.torch import Runner

import shields  # noqa: F401

envs = wrap_env(gym.make_vec("hcwgym/ShieldedTransfer-v0", 8, render_mode="rgb_array"))
network = [{"name": "net", "input": "OBSERVATIONS", "layers": [16], "activations": "tanh"}]
runner = Runner(
    envs,
    {
        "models": {
            "separate": True,
            "policy": {"class": "GaussianMixin", "network": network, "output": "ACTIONS"},
            "value": {"class": "DeterministicMixin", "network": network, "output": "ONE"},
        },
        "memory": {"class": "RandomMemory", "memory_size": -1},
        "agent": {"class": "PPO", "rollouts": 64},
        "trainer": {"class": "SequentialTrainer", "timesteps": 256, "headless": True},
    },
)
weights = runner.agent.policy.parameters
before = torch.nn.utils.parameters_to_vector(weights()).clone()
runner.run()
assert not torch.equal(before, torch.nn.utils.parameters_to_vector(weights()))
assert [frame.shape for frame in envs.render()] == [(480, 640, 3)] * 8
