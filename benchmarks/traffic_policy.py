"""The second stage of the policy that ships for Traffic. docs/tasks/traffic.md has the first.

python -m benchmarks.traffic_policy runs/traffic-1/model.zip Traffic.npz

It is still Stable-Baselines3's PPO. It looks further ahead, explores afresh, and steps its hidden
layers with Muon (torch 2.9 or later), which copes with inputs that are nearly collinear.
"""

import sys
from types import SimpleNamespace

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from agents import Scenario
from agents.learning import Recipe, SB3VecEnv, learners

STEPS, ENVS, SEED, GAMMA = 12_288_000, 1024, 101, 0.97
RATE, ANNEALING = 0.002, 20_000_000  # the rate falls as if to zero after so many steps


def muon_and_adam(policy: torch.nn.Module) -> SimpleNamespace:
    """One optimiser, as far as PPO can tell. Muon takes only the hidden layers' matrices."""
    hidden = [each for each in policy.mlp_extractor.parameters() if each.ndim == 2]
    rest = [each for each in policy.parameters() if all(each is not other for other in hidden)]
    muon = torch.optim.Muon(hidden, weight_decay=0.0, adjust_lr_fn="match_rms_adamw")
    adam = torch.optim.Adam(rest, eps=1e-5, fused=True)
    return SimpleNamespace(
        param_groups=muon.param_groups + adam.param_groups,
        zero_grad=policy.zero_grad,
        step=lambda: (muon.step(), adam.step()),
    )


def main(start: str, out: str) -> None:
    torch.set_num_threads(1)
    torch.set_float32_matmul_precision("medium")
    envs = Scenario("Traffic").updated(penalty=0.01).vector_env(ENVS, autoreset_mode="same_step")
    settings = {
        "learning_rate": LinearSchedule(RATE, RATE * (1 - STEPS / ANNEALING), 1.0),
        "gamma": GAMMA,
        "gae_lambda": 0.85,
        "batch_size": 4096,
        "n_epochs": 2,
        "ent_coef": 0.01,
        "seed": SEED,
    }
    model = PPO.load(start, VecNormalize(SB3VecEnv(envs), norm_obs=False, gamma=GAMMA), **settings)
    model.policy.log_std.data.fill_(-1.0)
    model.policy.optimizer = muon_and_adam(model.policy)
    model.learn(STEPS)
    learners._network(model, Recipe(), player=1).save(out)


if __name__ == "__main__":
    main(*sys.argv[1:])
