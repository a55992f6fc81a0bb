"""TorchRL reads the cost of one env and of a native batch, and wraps the two-player game."""

import gymnasium as gym
import torch
from tensordict.nn import TensorDictModule
from torchrl.data import Composite, Unbounded
from torchrl.envs import GymEnv, GymWrapper, PettingZooWrapper, check_env_specs
from torchrl.envs.gym_like import default_info_dict_reader

import hcwgym
import shields


def ram(observation):
    return (-6 * observation[..., :2] - observation[..., 2:]).clamp(-1, 1)


policy = TensorDictModule(ram, ["observation"], ["action"])
for name, enters in (("Inspect", True), ("ShieldedInspect", False)):
    single = GymEnv(f"hcwgym/{name}-v0", game={"dt": 5})
    batch = GymWrapper(gym.make_vec(f"hcwgym/{name}-v0", 4, autoreset_mode="same_step"))
    for env in (single, batch):
        spec = Composite(cost=Unbounded(env.batch_size, dtype=torch.float64), shape=env.batch_size)
        env.set_info_dict_reader(default_info_dict_reader(["cost"], spec))
        check_env_specs(env)
        steps = env.rollout(250, policy, break_when_any_done=False)["next"]
        assert steps["truncated"].any()
        assert bool(steps["cost"].sum()) == enters

game = PettingZooWrapper(hcwgym.parallel_env("Transfer", wrapper=shields.ShieldWrapper))
check_env_specs(game)
steps = game.rollout(20)["next"]
assert steps["player", "reward"].sum(dim=1).abs().max() == 0
assert steps["player", "info", "cost"].shape[:2] == (20, 2)
