"""`hcwgym attack`: search for a trajectory that enters from a start that has an escape."""

import itertools
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from agents.cli.options import Json, Seed, check_output, count_option, over, with_settings

if TYPE_CHECKING:
    from agents.attack.campaign import GameResult
    from agents.attack.findings import Findings

_STEPS = 1_000_000
_SCRIPTED = ("navigation", "actuation", "neighbour_behaviour")  # the search chooses these
_OF_REWARDS = ("penalty", "correction_penalty")
_VERSION = 1  # of the JSON


@with_settings("game", "dynamics", "filter", "shield", without=_SCRIPTED + _OF_REWARDS)
def attack(
    settings: dict[str, Any],
    steps: Annotated[int, count_option("Least number of steps to try, in all.")] = _STEPS,
    shield: Annotated[
        bool | None, typer.Option(help="Put the shield behind --filter. Default: no.")
    ] = None,
    games: Annotated[
        int | None,
        count_option("Sample this many games, with --every-shield. A flag pins its setting."),
    ] = None,
    family: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="What every sampled game has: strong or weak thrusters, delay, thrust_error, "
            "neighbours. Repeat it to combine them. Default: a mix.",
        ),
    ] = None,
    noisy: Annotated[
        bool, typer.Option("--noisy", help="Give the sampled games navigation error.")
    ] = False,
    every_shield: Annotated[
        bool,
        typer.Option(
            "--every-shield",
            help="Try each margin (0 and the default), recovery, evasion and correction "
            "that no flag pins.",
        ),
    ] = False,
    no_stop: Annotated[
        bool, typer.Option("--no-stop", help="Try all the steps, even after an entry.")
    ] = False,
    seed: Seed = 0,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.json",
            help="Where to save a failing case. Default: a new hcwgym-case-N.json.",
        ),
    ] = None,
    replay: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Fly a saved case again instead.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Search for an entry into the keep-out from a certified start. Exits with 1 on finding one."""
    from agents.attack import Case, Findings, text
    from agents.attack.campaign import campaign

    if shield is not None and "filter" not in settings:
        settings = settings | {"shield": shield}
    if replay is not None:
        others = settings, games, family, noisy, every_shield, no_stop, out, seed, steps != _STEPS
        if any(others):
            raise ValueError("A case holds all its settings. With --replay, give only --json.")
        case = Case.load(replay.expanduser())
        if not as_json:
            print(text.about(case))
        _finish(case.replay(), as_json, {"case": str(replay)})
        return

    crowded = games and (not family or "neighbours" in family)
    over(
        None, {k: v for k, v in settings.items() if not (crowded and k == "neighbour_disturbance")}
    )
    path = _free_name() if out is None else check_output(out, ".json")
    total, saved = Findings(), None
    results: list[GameResult] = []
    for result in campaign(
        settings, steps, seed, games, every_shield, noisy, family or (), not no_stop
    ):
        if not as_json:
            print(text.row(result, heading=not results, sampled=bool(games)), flush=True)
        results.append(result)
        total += result.findings
        if total.case is not saved and total.case is not None:  # now, in case of a Ctrl-C
            (saved := total.case).save(path)
    if not as_json:
        print(text.coverage(results))
    if saved is not None:
        print(text.saved(saved, path), file=sys.stderr if as_json else sys.stdout)
    details = {
        "seed": seed,
        "case": None if saved is None else str(path),
        "games": [result.to_dict() for result in results if result.attacked],
        "refused_games": [result.to_dict() for result in results if not result.attacked],
    }
    _finish(total, as_json, details)


def _free_name() -> Path:
    """An earlier case may be the only record of a bug, so it is never replaced unasked."""
    paths = (Path(f"hcwgym-case-{number}.json") for number in itertools.count(1))
    return check_output(next(path for path in paths if not path.exists()))


def _finish(findings: "Findings", as_json: bool, details: dict[str, Any]) -> None:
    from agents.attack import text

    if as_json:
        data = {"version": _VERSION} | findings.to_dict() | details
        print(json.dumps(data, indent=2, allow_nan=False))
    else:
        print(text.totals(findings))
    if findings.failed:
        raise typer.Exit(1)
