"""The flags that commands share, written once."""

import functools
import inspect
import math
import os
from collections.abc import Callable, Container
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from agents.settings import read_toml
from hcwgym import tasks
from hcwgym.game import Game

if TYPE_CHECKING:
    from agents.scenario import Scenario

Command = Callable[..., None]


def count(text: str | int) -> int:
    """Parse a whole number, which may be written as 1e6 or 1_000_000."""
    try:
        return int(text)
    except ValueError:
        pass
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise typer.BadParameter(f"{text!r} is not a whole number, such as 200, 1e6 or 1_000_000.")


def count_option(help: str, *names: str, **more: Any) -> Any:
    """For `Annotated[int, count_option("Training steps.")]`."""
    return typer.Option(*names, parser=count, metavar="N", help=help, **more)


def check_output(path: Path, *endings: str) -> Path:
    """Refuse a file that could not be written, before the work that fills it. Nothing is made."""
    path = Path(os.path.expanduser(path))
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file.")
    if endings and path.suffix.lower() not in endings:
        raise ValueError(f"The name {str(path)!r} must end with {' or '.join(endings)}.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise ValueError(f"Cannot write {path}: {folder} is not a writable folder. Choose another.")
    return path


def _angle(text: str) -> float:
    degrees = text.lower().removesuffix("deg").removesuffix("°")
    try:
        angle = float(text) if degrees == text.lower() else math.radians(float(degrees))
    except ValueError:
        angle = math.nan
    if not 0 <= angle <= math.pi:
        raise typer.BadParameter(f"{text!r} is not 0 to π in radians, or 0deg to 180deg.")
    return angle


Seed = Annotated[int, count_option("Seed of everything random.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, to stdout.")]


class Flag(NamedTuple):
    kind: Any  # float, str, bool, or a parser
    help: str
    default: object = None  # only for --help: a flag that is not given sets nothing


_GAME = {
    "mean_motion": "Angular rate of Player 2's orbit, rad/s.",
    "max_thrust": "Player 1's limit on each axis, m/s².",
    "max_disturbance": "Player 2's limit on each axis, m/s².",
    "keep_out": "Radius of the keep-out zone, m.",
    "dt": "How long each thrust is held, s.",
    "dimensions": "2 for the orbit plane, or 3.",
    "position_error": "Bound on the navigation error of each coordinate, m.",
    "velocity_error": "Bound on the navigation error of each velocity, m/s.",
}
# By the panel of --help that lists them. The names are those of `Scenario.updated`.
FLAGS = {
    "task": {
        "task": Flag(str, f"{', '.join(tasks.TASKS)}.", "Transfer"),
        "adversary": Flag(
            str,
            "Player 2: none, random, pursuit, worst_case, module:function, or a learned file.",
            "pursuit",
        ),
        "adversary_budget": Flag(float, "Δv after which Player 2 coasts, m/s.", "no limit"),
        "terminate_on_entry": Flag(bool, "End an episode when it enters the keep-out.", "no"),
        "max_episode_steps": Flag(count, "Steps in an episode.", tasks.STEPS),
    },
    "game": {
        name: Flag(count if name == "dimensions" else float, text, getattr(Game, name))
        for name, text in _GAME.items()
    },
    "dynamics": {
        "dynamics": Flag(str, "hcw, nonlinear or j2.", "hcw"),
        "inclination": Flag(_angle, "Of the orbit, for j2: radians, or such as 98deg.", "51.6deg"),
        "navigation": Flag(str, "How the navigation error is drawn: random, worst_case.", "random"),
    },
    "shield": {
        "margin": Flag(float, "Clearance at which the grid steps in, m.", "from the game"),
        "certify": Flag(bool, "--no-certify is the textbook grid switch. It is unsafe.", "yes"),
        "recovery": Flag(str, "Who flies after an evasion: agent or pd.", "agent"),
        "evasion": Flag(str, "optimal, or pd for the paper's four escape modes.", "optimal"),
        "correction": Flag(str, "evade, or nearest for the nearest certified action.", "evade"),
        "safe_clearance": Flag(float, "Clearance that ends an evasion, m.", "from the game"),
        "penalty": Flag(float, "Subtracted from the reward at each intervention.", 0),
        "grid": Flag(str, "A value grid from `hcwgym solve`.", "solved and cached"),
    },
}
_METAVARS = {float: "X", str: "NAME", count: "N", _angle: "ANGLE"}
_FILE = Annotated[
    Path | None,
    typer.Option(
        "--settings",
        metavar="FILE.toml",
        help="Read the settings below from a file. Flags override it.",
    ),
]


def _parameter(name: str, annotation: Any) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=None, annotation=annotation)


def _annotation(name: str, flag: Flag, group: str) -> Any:
    plain = flag.kind in (float, str, bool)
    option = typer.Option(
        # A --no- form of this long name would crowd --help.
        *(["--terminate-on-entry"] if name == "terminate_on_entry" else []),
        help=f"{flag.help} Default: {flag.default}.",
        parser=None if plain else flag.kind,
        metavar="FILE" if name == "grid" else _METAVARS.get(flag.kind),
        show_default=False,
        rich_help_panel=group.capitalize(),
    )
    return Annotated[(flag.kind if plain else float) | None, option]


def with_settings(*groups: str, without: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Give a command `--settings FILE.toml` and the flags of `groups`, by default all of `FLAGS`.

    The command takes a parameter `settings`: a dict of only what the user set, ready for
    `Scenario().updated(settings)`. A file may describe a whole scenario, whatever the groups.
    """
    flags = {
        name: _annotation(name, flag, group)
        for group in groups or FLAGS
        for name, flag in FLAGS[group].items()
        if name not in without
    }

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(settings: Path | None = None, **arguments: Any) -> None:
            given = {name: arguments.pop(name, None) for name in flags}
            chosen = {name: value for name, value in given.items() if value is not None}
            command(settings=_read(settings, arguments) | chosen, **arguments)

        own = inspect.signature(command).parameters
        parameters = [
            *(
                item.replace(kind=item.KEYWORD_ONLY)
                for item in own.values()
                if item.name != "settings"
            ),
            _parameter("settings", _FILE),
            *(_parameter(name, annotation) for name, annotation in flags.items()),
        ]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {item.name: item.annotation for item in parameters}
        return run

    return decorate


def scenario_for(policy: str | None, settings: dict[str, Any]) -> "Scenario":
    """The user's settings, over those that `policy` was trained with if it is a run folder."""
    from agents.learning.loading import trained_on
    from agents.policies import NAMES
    from agents.scenario import Scenario

    is_path = policy is not None and policy not in NAMES and Path(policy).expanduser().exists()
    trained = trained_on(str(policy)) if is_path else None
    return (trained or Scenario()).updated(settings)


def _read(path: Path | None, own_flags: Container[str]) -> dict[str, Any]:
    if path is None:
        return {}
    from agents.scenario import SETTINGS, Scenario, flatten
    from agents.settings import blame

    table = read_toml(path)
    with blame(path):
        for name in table:
            if name in own_flags and name not in SETTINGS:
                raise ValueError(f"{name} cannot be set in a file. Give it on the command line.")
        settings = flatten(table)
        Scenario().updated(settings)
    return settings
