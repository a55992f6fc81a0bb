"""`hcwgym train`: one learner, to a run folder."""

import json
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from agents.cli.options import Json, Seed, count_option, scenario_for, with_settings

if TYPE_CHECKING:
    from agents.learning import Run


@with_settings()
def train(
    settings: dict[str, Any],
    learner: Annotated[
        str,
        typer.Option(metavar="NAME", help="ppo, sac, td3, lagrangian (PPO), or file.py:function."),
    ] = "ppo",
    shield: Annotated[
        bool | None, typer.Option(help="Train under the shield. Default: yes.", show_default=False)
    ] = None,
    steps: Annotated[
        int | None, count_option("Env steps. Default: 1e6; sac 150,000; td3 250,000.")
    ] = None,
    seed: Seed = 0,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="The run folder. Default: one under runs/."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the run that is in the folder.")
    ] = False,
    cost_penalty: Annotated[
        float, typer.Option(metavar="X", help="Subtracted for each step inside the keep-out.")
    ] = 0.0,
    cost_limit: Annotated[
        float | None,
        typer.Option(metavar="X", help="For lagrangian: mean cost of an episode. Default: 1."),
    ] = None,
    against: Annotated[
        str | None,
        typer.Option(metavar="POLICY", help="Train Player 2 instead, against this frozen policy."),
    ] = None,
    envs: Annotated[
        int | None, count_option("Envs that step together. Default: up to 128; sac, td3 32.")
    ] = None,
    hyperparameters: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=X", help="A hyperparameter, such as gamma=0.99."),
    ] = None,
    tensorboard: Annotated[
        bool, typer.Option("--tensorboard", help="Also write TensorBoard logs.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Train a policy, or an adversary, and write a run folder. Ctrl-C keeps what it has learned."""
    from agents import learning
    from agents.learning.training import Interrupted

    if against is not None and "adversary" in settings:
        raise ValueError("With --against, the learner is the adversary. Leave out --adversary.")
    scenario = scenario_for(against, settings | ({} if shield is None else {"shield": shield}))
    tuned = dict(map(_setting, hyperparameters or []))
    recipe = learning.Recipe(learner, steps, seed, envs, cost_penalty, cost_limit, tuned)
    if out is None:
        method = str(recipe.learner).rpartition(":")[2] + "-player2" * (against is not None)
        guard = "unshielded" if scenario.shield is None else "shielded"
        out = Path("runs", f"{scenario.task}-{method}-{guard}-seed{seed}")
    # What a user's learner or adversary prints must stay out of the JSON.
    with redirect_stdout(sys.stderr), _bar(recipe.steps) as progress:
        options = {"overwrite": overwrite, "tensorboard": tensorboard}
        try:
            run = learning.train(
                scenario, recipe, out, against=against, progress=progress, **options
            )
        except Interrupted as interruption:
            run = interruption.run
    if as_json:
        print(json.dumps(run.to_dict() | {"folder": str(out)}, indent=2))
    print(_summary(run, out), file=sys.stderr if as_json else sys.stdout)
    if run.interrupted:
        raise KeyboardInterrupt


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.replace("-", "_"), float(value)
    except ValueError:
        raise ValueError(
            f"--set takes a name and a number, such as gamma=0.99, got {text!r}."
        ) from None


@contextmanager
def _bar(steps: int) -> Iterator[Callable[[dict[str, Any]], None]]:
    """It appears with the first point, so that it hides no error and no grid's own bar."""
    from rich.console import Console
    from rich.progress import Progress

    display = Progress(console=Console(stderr=True), redirect_stdout=False)
    task = display.add_task("", total=steps)

    def show(point: dict[str, Any]) -> None:
        shown = "" if point["return"] is None else f"return {point['return']:.1f}, "
        if shown or not display.live.is_started:
            display.update(task, description=f"{shown}entries {point['total_entries']:,}")
        display.update(task, completed=point["steps"])
        display.start()

    try:
        yield show
    finally:
        if display.live.is_started:
            display.stop()


def _summary(run: "Run", out: Path) -> str:
    last, shield = run.curve[-1], run.scenario.shield
    ending = ", until Ctrl-C." if run.interrupted else "."
    lines = [f"Trained for {last['steps']:,} steps in {run.seconds:.0f} s{ending}"]
    if recent := [point for point in run.curve if point["episodes"]][-2:]:
        count = sum(point["episodes"] for point in recent)
        score, cost = (
            sum(p[x] * p["episodes"] for p in recent) / count for x in ("return", "cost")
        )
        who = "" if run.against is None else "Player 1's "
        lines.append(
            f"In the last {count:,} episodes, {who}return was {score:.1f}, cost {cost:.2f}."
        )
    totals = f"Episodes that entered the keep-out in training: {last['total_entries']:,}."
    if shield is not None:
        totals += (
            f" Interventions: {last['total_interventions']:,}."
            f" Uncertified steps: {last['total_uncertified_steps']:,}."
        )
    folder = shlex.quote(str(out))
    use = f"--policy {folder}"
    if run.against is not None:
        use = f"--task {run.scenario.task} --policy {shlex.quote(run.against)} --adversary {folder}"
    return "\n".join([*lines, totals, f"Wrote {out}. Next: hcwgym compare {use}"])
