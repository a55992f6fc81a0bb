"""Lagrangian PPO: the constrained baseline."""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.torch_layers import create_mlp

_COST_SCALE = 5.0  # so that the cost critic's own output is of order one
_LEVELS = math.log(0.01), math.log(100.0)  # the range of the multiplier's logarithm
_DAMPING = 0.5


class LagrangianPPO(PPO):
    """PPO that maximises return while the mean cost of an episode stays under `cost_limit`.

    A second critic values the cost, which comes from `info["cost"]`. The policy follows the
    advantage `A_reward - multiplier * A_cost`. The multiplier rises while the episodes cost more
    than the limit, and falls while they cost less.
    """

    def __init__(
        self, *args: Any, cost_limit: float = 1.0, multiplier_rate: float = 0.05, **kwargs: Any
    ) -> None:
        self.cost_limit, self.multiplier_rate, self.multiplier = cost_limit, multiplier_rate, 0.1
        self._level = math.log(self.multiplier)
        super().__init__(*args, **kwargs)

    def _setup_model(self) -> None:
        super()._setup_model()
        shape: Any = self.observation_space.shape
        widths: Any = self.policy.net_arch
        layers = create_mlp(shape[0], 1, widths, torch.nn.Tanh)
        self.cost_critic = torch.nn.Sequential(*layers)
        self._cost_optimizer = torch.optim.Adam(self.cost_critic.parameters(), fused=True)
        self._cost_buffer = RolloutBuffer(
            self.n_steps,
            self.observation_space,
            self.action_space,
            gae_lambda=self.gae_lambda,
            gamma=self.gamma,
            n_envs=self.n_envs,
        )
        self._spent = self._episodes = 0.0  # recent cost, and episodes ended, both fading

    def _update_info_buffer(self, infos: list[dict[str, Any]], dones: Any = None) -> None:
        """SB3 shows each step's `infos` to this method, just before it stores the step."""
        super()._update_info_buffer(infos, dones)
        costs = np.array([info["cost"] for info in infos])
        ended = np.flatnonzero(dones)
        self._spent += costs.sum()
        self._episodes += len(ended)
        cut = [row for row in ended if infos[row].get("TimeLimit.truncated")]
        if cut:  # the cost would have gone on, as SB3 assumes of the reward
            last = np.array([infos[row]["terminal_observation"] for row in cut])
            costs[cut] += self.gamma * self._cost_to_go(last).numpy()
        self._cost_buffer.rewards[self.rollout_buffer.pos] = costs

    def train(self) -> None:
        self._update_multiplier()
        rollout, costs = self.rollout_buffer, self._cost_buffer
        costs.values = self._cost_to_go(rollout.observations).numpy()
        costs.episode_starts = rollout.episode_starts
        dones: Any = self._last_episode_starts
        costs.compute_returns_and_advantage(self._cost_to_go(self._last_obs), dones)
        self._fit_cost_critic(rollout.observations, costs.returns)
        # In the reward's own units, the multiplier is the price of one step inside the keep-out.
        price: Any = np.array(self.multiplier)
        if self._vec_normalize_env is not None:
            price = price / np.sqrt(self._vec_normalize_env.ret_rms.var + 1e-8)
        rollout.advantages -= price * costs.advantages
        super().train()

    def _update_multiplier(self) -> None:
        """Cost counts when it is paid. Waiting for its episode to end would cause swings."""
        if self._episodes:
            cost = self._spent / self._episodes
            # Relative and bounded, because an episode's cost spans a hundredfold between tasks.
            excess = min((cost - self.cost_limit) / max(self.cost_limit, 0.1), 2.0)
            self._level = float(np.clip(self._level + self.multiplier_rate * excess, *_LEVELS))
            self.multiplier = math.exp(self._level + _DAMPING * excess)
            self._spent, self._episodes = self._spent / 2, self._episodes / 2
        self.logger.record("train/multiplier", self.multiplier)

    def _cost_to_go(self, observations: Any) -> torch.Tensor:
        with torch.no_grad():
            return self._critic(torch.as_tensor(observations))

    def _critic(self, observations: torch.Tensor) -> torch.Tensor:
        return self.cost_critic(observations)[..., 0] * _COST_SCALE

    def _fit_cost_critic(self, observations: np.ndarray, returns: np.ndarray) -> None:
        inputs = torch.as_tensor(observations).flatten(0, 1)
        targets = torch.as_tensor(returns).flatten()
        self._update_learning_rate(self._cost_optimizer)
        for _ in range(self.n_epochs):
            for batch in torch.randperm(len(inputs)).split(self.batch_size):
                loss = torch.nn.functional.mse_loss(self._critic(inputs[batch]), targets[batch])
                self._cost_optimizer.zero_grad()
                loss.backward()
                self._cost_optimizer.step()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "cost_critic", "_cost_optimizer", "_cost_buffer"]
