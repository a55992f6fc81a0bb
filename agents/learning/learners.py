"""The built-in learners, on Stable-Baselines3. Importing this imports torch."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.vector import VectorEnv
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.logger import Logger, make_output_format
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from agents.learning.lagrangian import LagrangianPPO
from agents.learning.networks import Network
from agents.learning.recipe import Recipe
from agents.learning.vec_env import SB3VecEnv
from agents.learning.wrappers import Point, Recorder

_KINDS: dict[str, Any] = {"ppo": PPO, "lagrangian": LagrangianPPO, "sac": SAC, "td3": TD3}
# SB3 draws from the process's global generators, so two trainings at once would not repeat.
_ONE_AT_A_TIME = threading.Lock()


@contextmanager
def repeatable() -> Iterator[None]:
    """One training on one thread. Nets this small gain nothing from more, and sums would vary."""
    with _ONE_AT_A_TIME:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)


def build(envs: VectorEnv, recipe: Recipe) -> Any:
    """The recipe's SB3 model, ready to learn on `envs`."""
    settings: dict[str, Any] = dict(recipe.hyperparameters)
    widths = [settings.pop("width")] * 2
    policy: dict[str, Any] = {"net_arch": widths, "optimizer_kwargs": {"fused": True}}
    rate = settings["learning_rate"]
    settings["learning_rate"] = LinearSchedule(rate, 0.0, 1.0)
    env: Any = SB3VecEnv(envs)
    kind = _KINDS[str(recipe.learner)]
    if issubclass(kind, PPO):
        # Observations are of order one already. Left alone, they suit the model on its own too.
        env = VecNormalize(env, norm_obs=False, gamma=settings["gamma"])
        policy["log_std_init"] = -0.5
    if kind is LagrangianPPO:
        settings["cost_limit"] = recipe.cost_limit
    if kind is SAC:
        settings["ent_coef"] = "auto_0.05"
    if kind is TD3:
        spread = np.full(env.action_space.shape, settings.pop("noise"))
        settings["action_noise"] = NormalActionNoise(0 * spread, spread)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "You have specified a mini-batch size")
        model = kind(
            "MlpPolicy", env, policy_kwargs=policy, seed=recipe.seed, device="cpu", **settings
        )
    _sharpen(model)
    if kind is TD3:
        model.actor.mu[-2].register_forward_hook(_keep_unsaturated)
    return model


def learn(model: Any, steps: int, stop: threading.Event) -> None:
    """Train until `steps` or `stop`. A divergence gets a message in place of torch's tensors."""
    try:
        model.learn(steps, callback=lambda *_: not stop.is_set())
    except ValueError as error:
        if _finite(model) and not str(error).startswith("Expected parameter"):
            raise
    else:
        if _finite(model):
            return
    raise ValueError(f"Training diverged by step {model.num_timesteps:,}. Lower learning_rate.")


def _finite(model: Any) -> bool:
    return all(weights.isfinite().all() for weights in model.policy.parameters())


@contextmanager
def logger(folder: Path | None, recorder: Recorder) -> Iterator[Logger]:
    """SB3's logger, which writes to TensorBoard if given a folder, the learning curve too.

    Left without one, a model makes an empty folder of its own.
    """
    log = Logger(None, [] if folder is None else [make_output_format("tensorboard", str(folder))])

    def write(point: Point) -> None:
        for name, value in point.items():
            if name != "steps" and value is not None:
                log.record(f"hcwgym/{name}", value)
        log.dump(point["steps"])

    recorder.listeners.append(write)
    try:
        yield log
    finally:
        log.close()


def _sharpen(model: Any) -> None:
    """Start each first layer steep, with its bends spread over the observations.

    The reward changes within a tenth of their range. From SB3's nearly linear start, most of the
    training goes into growing these weights.
    """
    size = model.observation_space.shape[0]
    nets = [model.policy, *([model.cost_critic] if isinstance(model, LagrangianPPO) else [])]
    with torch.no_grad():
        for layer in torch.nn.Sequential(*nets).modules():
            if isinstance(layer, torch.nn.Linear) and layer.in_features in (size, size * 3 // 2):
                layer.weight *= 4
                layer.bias.normal_()
    for name in ("actor", "critic"):
        if hasattr(model, f"{name}_target"):
            getattr(model, f"{name}_target").load_state_dict(getattr(model, name).state_dict())


def _keep_unsaturated(layer: Any, inputs: Any, outputs: torch.Tensor) -> None:
    """Add to TD3's actor loss a small square of what its last tanh gets beyond ±1.5.

    Deep in the tanh no gradient is left, and some seeds would hold full thrust for good.
    """
    if outputs.requires_grad:
        excess = outputs.detach() - outputs.detach().clamp(-1.5, 1.5)
        outputs.register_hook(lambda gradient: gradient + 0.02 * excess / len(excess))


def network(model: Any, player: int) -> Network:
    """The model's deterministic policy."""
    functions = "relu", "tanh"
    if isinstance(model, PPO):
        parts = [model.policy.mlp_extractor.policy_net, model.policy.action_net]
        functions = "tanh", "clip"
    else:
        parts = [model.actor.latent_pi, model.actor.mu] if isinstance(model, SAC) else [model.actor]
    layers = tuple(
        (layer.weight.detach().numpy().T.copy(), layer.bias.detach().numpy().copy())
        for layer in torch.nn.Sequential(*parts).modules()
        if isinstance(layer, torch.nn.Linear)
    )
    return Network(layers, *functions, player)


def reward_scale(model: Any) -> float:
    """What the learner divides rewards by."""
    env = model.get_vec_normalize_env()
    return 1.0 if env is None else float(np.sqrt(env.ret_rms.var + env.epsilon))


def save(model: Any, path: Path) -> None:
    """Write SB3's own `.zip`, without the mark of a model that needs `VecNormalize` to act.

    SB3 would take its own n-step buffer for a custom one on loading, and warn.
    """
    model.save(path, exclude=["_last_original_obs", "replay_buffer_class"])
