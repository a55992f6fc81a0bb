"""How a learner's first layers start. Importing this imports torch.

The easy tasks' reward changes within a tenth of the observations' range. From SB3's nearly linear
start, most of the training would go into growing these weights.
"""

from typing import Any

import torch

from hcwgym.envs import observations
from hcwgym.tasks import observation_scale


def shape(model: Any, env: Any, steepness: float, focus: float) -> None:
    """Make each first layer steep, with its bends spread over the observations of `env`.

    With a `focus`, half of the units are that much steeper again in position, and bend at the
    goal. Holding a goal against any push takes a high gain there, which PPO is slow to grow.
    """
    nets = [model.policy, *([model.cost_critic] if hasattr(model, "cost_critic") else [])]
    goal = _goal(env) if focus else None
    with torch.no_grad():
        for stack in torch.nn.ModuleList(nets).modules():
            if isinstance(stack, torch.nn.Sequential) and len(stack):
                layer: Any = stack[0]
                # Many inputs add up, so each is made less steep.
                layer.weight *= steepness * min(1.0, (9 / layer.in_features) ** 0.5)
                layer.bias.normal_(std=max(steepness - 1, 0.0) / 3)
                if goal is not None:
                    half, axes = layer.out_features // 2, len(goal)
                    layer.weight[:half, :axes] *= focus
                    layer.weight[:half, axes : 2 * axes] *= 2  # a higher gain needs more damping
                    layer.bias[:half] = layer.bias[:half] / 2 - layer.weight[:half, :axes] @ goal
    for name in ("actor", "critic", "cost_critic"):
        if hasattr(model, f"{name}_target"):
            getattr(model, f"{name}_target").load_state_dict(getattr(model, name).state_dict())


def _goal(env: Any) -> torch.Tensor:
    """The goal, as an observation would show it."""
    task, game = env.world.task, env.game
    goal = task.goal_position(game)
    if goal is None or not observations.is_scaled_state(task):
        raise ValueError(
            f"focus needs a fixed goal and the scaled state as observation, which the task "
            f"{task.name} does not have. Leave it out."
        )
    return torch.tensor(goal / observation_scale(game)[0], dtype=torch.float32)
