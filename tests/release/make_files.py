"""Write `files/` with the first release. Never run it with a later one: they are its evidence.

git worktree add ../first b6a4fbc && PYTHONPATH=../first python tests/release/make_files.py
"""

import contextlib
import io
import json
import os
import shlex
from pathlib import Path

import numpy as np
import recordings
import typer

import shields
from agents import Scenario, evaluate, load_policy
from agents.cli import app, main

FILES = Path(__file__).resolve().parent / "files"
_SMALL = "--steps 400 --envs 4 --set width=4 --max-episode-steps 20"
_COMMANDS = {
    "solve corners --horizon 60 --shape 9,9,7,7 --out grid.npz": None,
    "solve capture --horizon 600 --shape 9,9,5,5 --slot -1000,0 --avoid --out capture.npz": None,
    f"train --task Inspect --learner lagrangian --margin 8 {_SMALL} --out run": None,
    f"train --against pd {_SMALL} --out player2": None,
    "compare --settings settings.toml --policy run --policy pd --policy mine.py:act "
    "--episodes 4 --csv comparison.csv --json": "comparison.json",
    "attack --no-certify --steps 2e4 --out case.json": None,
    "attack --replay case.json --json": "replay.json",
    "benchmark sweep.toml --out sweep --workers 1": None,
}


def _run(command):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main(shlex.split(command))
    return out.getvalue()


def _answers():
    """What the first release read from its own files."""
    states = recordings.encounters(20)[0]
    observations = np.random.default_rng(0).normal(size=(5, 4)).astype(np.float32)
    slot = np.array([-1000, 0, 0, 0])
    return {
        "grid": shields.ValueGrid.load("grid.npz").value(states),
        "capture": shields.CaptureSet.load("capture.npz").time_to_capture(slot + states / 30),
        "times": shields.CaptureSet.load("capture.npz").times(),
        "observations": observations,
        "actions": load_policy("run", "Inspect", Scenario().game)(observations),
        "player2": evaluate(Scenario(adversary="player2").unshielded(), "pd", 3).returns,
        **{task: evaluate(Scenario(task), "trained", 3).returns for task in recordings.TASKS},
    }


def _interface():
    commands = typer.main.get_command(app).commands.items()
    names = recordings.public_names().items()
    return {
        "flags": {
            name: [
                flag for p in command.params for flag in p.opts + p.secondary_opts if "-" in flag
            ]
            for name, command in commands
        },
        "names": {name: recordings.parameters(item) for name, item in names},
    }


def _flights():
    for task in recordings.TASKS:
        yield f"{task}/whole", recordings.whole_episode(task)
        for game in recordings.GAMES:
            for autoreset in (None, "next_step", "same_step"):
                yield f"{task}/{game}/{autoreset}", recordings.flight(task, game, autoreset)
    yield "decisions", recordings.decisions()


if __name__ == "__main__":
    (FILES / "interface.json").write_text(json.dumps(_interface()) + "\n", "utf-8")
    os.chdir(FILES / "project")
    for command, file in _COMMANDS.items():
        text = _run(command)
        if file:
            Path(file).write_text(text, "utf-8")
    # One record for each flight, since an archive spends more on a small array's name than on it.
    stored = {
        name: np.array(tuple(found.values()), [(k, v.dtype, v.shape) for k, v in found.items()])
        for name, found in [*_flights(), ("answers", _answers())]
    }
    np.savez_compressed(FILES / "recorded.npz", **stored)
    for path in [*Path().rglob("*.html"), *Path("sweep").rglob("model.zip")]:  # large, and not read
        path.unlink()
    for path in Path().rglob("*.json"):  # as if the project had moved since
        data = path.read_text("utf-8").replace(json.dumps(os.getcwd())[1:-1], "/moved")
        path.write_text(data, "utf-8")
