"""Open what was trained, as an agent or as an adversary. Only an SB3 `.zip` needs torch."""

import json
import os
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from agents.learning import runs
from agents.learning.networks import Network
from agents.learning.wrappers import view
from agents.policies import Policy, load_policy
from agents.scenario import Scenario
from agents.settings import blame
from hcwgym import tasks
from hcwgym.core.checks import Floats
from hcwgym.game import Game, as_game

Location = str | os.PathLike[str]


def shipped(task: str) -> Path:
    """The file of the small trained policy that comes with `task`."""
    return Path(__file__).with_name("shipped") / f"{tasks.task_name(task)}.npz"


def load(path: Location) -> Any:
    """Player 1's policy in a run folder or an `.npz`, or the one in an SB3 `.zip`.

    Loading an SB3 file can run code from it.
    """
    return _open(path, player=1)


def load_adversary(path: Location, game: Game | None = None) -> "LearnedAdversary":
    """A trained Player 2, as an env's `adversary` takes it."""
    game = as_game(game)
    found = _open(path, player=2)
    with blame(path):
        return LearnedAdversary(load_policy(found, game=game), game)


def trained_on(path: Location) -> Scenario | None:
    """The scenario of a run folder, or of a file in one. None for any other file."""
    given = Path(path).expanduser()
    folder = given if given.is_dir() else given.parent
    if folder != given and not (
        given.name in (runs.POLICY, runs.MODEL, runs.RECORD) and (folder / runs.RECORD).is_file()
    ):
        return None
    scenario = runs.read_record(folder).get("scenario")
    with blame(folder / runs.RECORD):
        if not isinstance(scenario, dict):
            raise ValueError("The record is damaged: it has no scenario.")
        return Scenario.from_dict(scenario)


def policy_file(path: Location) -> Path:
    """The file to open for `path`, which may be a run folder."""
    given = Path(path).expanduser()
    if not given.exists():
        raise ValueError(f"There is nothing at {given}. Check the path.")
    if given.name == runs.RECORD:
        given = given.parent
    if not given.is_dir():
        return given
    runs.read_record(given)
    for name in (runs.POLICY, runs.MODEL):
        if (given / name).is_file():
            return given / name
    raise ValueError(f"The run folder {given} has no {runs.POLICY} and no {runs.MODEL}.")


class LearnedAdversary:
    """Player 2 flown by a policy that sees the true state, and not Player 1's thrust."""

    batched = True

    def __init__(self, policy: Policy, game: Game) -> None:
        self.policy, self.game = policy, game

    def __call__(self, states: Floats, controls: Floats, rng: np.random.Generator) -> Floats:
        shares = self.policy(view(np.asarray(states), self.game))
        return shares.astype(np.float64) * self.game.max_disturbance


def _open(path: Location, player: int) -> Any:
    file = policy_file(path)
    if file.suffix.lower() == ".zip":
        return _open_sb3(file)
    network = Network.read(file)
    if network.player != player:
        fix = {1: "Use it as the policy.", 2: "Use it as the adversary."}.get(network.player, "")
        raise ValueError(f"{path} was trained as Player {network.player}. {fix}")
    return network


def _open_sb3(file: Path) -> Any:
    """The model's policy alone, so that it does not matter which algorithm trained it."""
    try:
        with zipfile.ZipFile(file) as archive:
            stored = json.loads(archive.read("data"))
            stored["policy_class"]
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError):
        raise ValueError(
            f"{file} is damaged, or is not a Stable-Baselines3 model. Save one with model.save."
        ) from None
    from stable_baselines3.common.save_util import load_from_zip_file

    if stored.get("_last_original_obs") is not None:
        warnings.warn(
            f"{file} was trained under VecNormalize, whose statistics it does not hold. If they "
            "scaled its observations, give a module:function that applies them instead.",
            stacklevel=2,
        )
    needed = ("policy_class", "policy_kwargs", "observation_space", "action_space", "use_sde")
    unused = dict.fromkeys(stored.keys() - needed)  # schedules often fail to unpickle
    try:
        data: Any
        data, weights, _ = load_from_zip_file(file, custom_objects=unused, device="cpu")
        settings = ({"use_sde": True} if data.get("use_sde") else {}) | data["policy_kwargs"]
        spaces = data["observation_space"], data["action_space"]
        policy = data["policy_class"](*spaces, lambda _: 0.0, **settings)
        policy.load_state_dict(weights["policy"])
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"Cannot load the Stable-Baselines3 model {file}: {type(error).__name__}: {error}. "
            "Install the packages that it was trained with, or save it again."
        ) from error
    return policy
