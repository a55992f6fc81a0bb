"""What a Stable-Baselines3 model needs, beyond its own file, to go on learning.

A checkpoint is plain data, arrays and tensors, so it outlives any change to our classes.
"""

import pickle
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.save_util import load_from_zip_file, recursive_setattr

from hcwgym import stored
from hcwgym.stored.runs import lost_checkpoint, unpickled

from ..policies import files, models
from ..policies.policy import Shaped
from .runs import Run

# Inside the model's `.zip`, so that the two are replaced as one.
_MEMBER = "checkpoint.pkl"
_COUNTERS = ("_n_updates", "weights")  # ARS keeps its weights outside its policy


def write(flown: Shaped, save: Callable[[Path], None], run: Run, folder: Path) -> None:
    """Have `save` write the model's `.zip`, and add how it is flown and what it goes on from."""
    save(folder / files.MODEL)
    models.annotate(folder / files.MODEL, models.note_of(flown))
    attach(flown.policy, folder / files.MODEL, run.interrupted)


def attach(model: Any, path: Path, with_buffer: bool) -> None:
    """Add the running statistics and a learner's extras to its saved `.zip`.

    A replay buffer can be a thousand times the rest, so a finished run goes without.
    """
    names = (*_COUNTERS, *getattr(model, "extras", ()))
    parts = {name: getattr(model, name) for name in names if hasattr(model, name)}
    state = stored.stamp("checkpoint") | {
        "parts": {k: x.state_dict() if hasattr(x, "state_dict") else x for k, x in parts.items()},
        "statistics": [vars(each) for each in _statistics(model.env)],
        "buffer": None,
    }
    if with_buffer and (buffer := getattr(model, "replay_buffer", None)) is not None:
        arrays = {key: x for key, x in vars(buffer).items() if isinstance(x, np.ndarray)}
        filled = {key: x[: buffer.size()] for key, x in arrays.items()}
        state["buffer"] = filled, buffer.pos, buffer.full
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(_MEMBER, pickle.dumps(state))


def restore(model: Any, folder: Path) -> None:
    """Put a run folder's weights, optimisers and checkpoint into a model that was built alike."""
    try:
        _, parameters, variables = load_from_zip_file(folder / files.MODEL, False, device="cpu")
        model.set_parameters(parameters)
        for name, value in (variables or {}).items():
            if value is not None:
                recursive_setattr(model, f"{name}.data", value.data)
        state = read(folder)
    except Exception as error:  # a damaged file, or another net, can raise anything
        raise ValueError(
            f"Cannot resume from {folder}: {type(error).__name__}: {error}. Its files are damaged, "
            "or the learner has changed. Train anew with --overwrite."
        ) from error
    lost = ["cost critic and multiplier"] * (hasattr(model, "extras") and not state["parts"])
    if getattr(model, "replay_buffer", None) is not None and state["buffer"] is None:
        lost.append("replay buffer")
    if lost:
        warnings.warn(
            f"{folder} has no checkpoint of its {' or '.join(lost)}, so training goes on with new "
            "ones. For one unbroken experiment, train anew with all the steps.",
            stacklevel=2,
        )
    for name, part in state["parts"].items():
        if hasattr(getattr(model, name, None), "load_state_dict"):
            getattr(model, name).load_state_dict(part)
        else:
            setattr(model, name, part)
    for own, saved in zip(_statistics(model.env), state["statistics"], strict=False):
        vars(own).update(saved)
    if state["buffer"] is not None:
        buffer = model.replay_buffer
        filled, buffer.pos, buffer.full = state["buffer"]
        for key, values in filled.items():
            getattr(buffer, key)[: len(values)] = values
        # The episodes that were under way end here, as a time limit would end them.
        last = buffer.pos - 1
        buffer.timeouts[last] = np.maximum(buffer.timeouts[last], 1 - buffer.dones[last])
        buffer.dones[last] = 1
        if model._n_updates:  # or a user's learner would warm up at random again
            model.learning_starts = 0


def read(folder: Path) -> dict[str, Any]:
    """The checkpoint in a run folder's model."""
    with zipfile.ZipFile(folder / files.MODEL) as archive:
        if _MEMBER in archive.namelist():
            return stored.current(
                "checkpoint", unpickled(archive.read(_MEMBER), inert=True), folder
            )
    beside = folder / models.STATISTICS
    return lost_checkpoint(
        files.read_record(folder), beside.read_bytes() if beside.is_file() else None
    )


def _statistics(env: Any) -> list[Any]:
    """The running statistics of each wrapper, from the outside in, and by name."""
    found = (sorted(vars(layer).items()) for layer in models.wrappers_of(env))
    return [each for items in found for name, each in items if name.endswith("_rms")]
