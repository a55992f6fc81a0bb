"""Tune every built-in safety filter with one budget, and attack the best settings on new seeds.

`python -m benchmarks.filters FIGURE.png` prints the table, draws entries against room, and writes
the whole search to benchmarks/filters.json. Nothing here is timed.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import qmc

from agents import Scenario, evaluate
from agents.attack import attack
from benchmarks.timing import Rows
from hcwgym import Game, tasks
from hcwgym.core.files import write_text
from hcwgym.game import time_scale
from shields.plots import style

RESULTS = Path(__file__).with_suffix(".json")
GAMES = {
    "Default": Game(),
    "Electric": Game.preset("electric"),
    "Traffic": tasks.resolve("Traffic").game,
}
# Each setting is searched on a log scale. A horizon is in time scales, and lengths are in m
# for a keep-out of 200 m.
_BARRIER = {"gain": (0.2, 1.5), "buffer": (0.5, 100), "braking": (0.3, 1.3)}
SPACES = {
    "shield": {"margin": (0.05, 100), "correction": ("evade", "nearest")},
    "backup_cbf": {"gain": (0.2, 1.5), "buffer": (0.1, 100), "horizon": (1, 8)},
    "predictive": {"buffer": (0.1, 100), "horizon": (1, 8)},
    "grid_switch": {"margin": (10, 300)},
    "pairwise": {"margin": (1, 300), "correction": ("evade", "nearest")},
    "robust_cbf": _BARRIER,
    "cbf": _BARRIER,
}
TRIALS, TUNING_SEED, TUNING_STEPS = 16, 1000, 20_000  # the budget of each filter on each game
SEEDS, STEPS, RAMMERS, FRONT = (0, 1, 2), 60_000, 10, 4
MOST_ROOM = 100.0  # m. The tuned setting has the fewest entries of those that give up no more.
_MARKERS = "oP^sDv>"
_COLOURS = style.BLUE, style.GREEN, style.INK, style.GREY, style.PINK, style.AMBER, style.RED

Point = dict[str, Any]


def trials(name: str, game: Game, count: int = TRIALS) -> list[dict[str, Any]]:
    """The defaults, and then a Latin hypercube over the filter's settings."""

    def setting(key: str, share: float) -> Any:
        low, high = SPACES[name][key]
        if isinstance(low, str):
            return low if share < 0.5 else high
        value = low * (high / low) ** share
        if key == "horizon":
            return round(value * time_scale(game) / game.dt)
        if key in ("buffer", "margin"):
            value *= game.keep_out / 200
        return float(f"{min(value, 1) if key in ('gain', 'braking') else value:.2g}")

    cube = qmc.LatinHypercube(len(SPACES[name]), seed=TUNING_SEED).random(count - 1)
    return [{}] + [
        {k: setting(k, x) for k, x in zip(SPACES[name], row, strict=True)} for row in cube
    ]


def measure(game: Game, name: str, settings: dict[str, Any], seed: int, steps: int) -> Point:
    """Entries under attack, and a rammer's median clearance on Transfer when no object pushes."""
    if name == "shield":
        scenario = Scenario(game=game).updated(settings)
    else:
        scenario = Scenario(game=game, filter=name, filter_settings=settings or None, shield=None)
    found = attack(scenario, steps, seed, stop=False)
    calm = {"adversary": "none"} | ({"neighbour_behaviour": "coast"} if game.neighbours else {})
    rammed = evaluate(scenario.updated(calm), "ram", RAMMERS, seed)
    return {
        "entries": found.entries,
        "episodes": found.episodes,
        "deepest": round(max(-found.least_clearance, 0.0), 2),
        "solver_failures": found.solver_failures,
        "room": round(float(np.median(rammed.least_separation)) - game.keep_out, 3),
    }


def tune(game: Game, name: str) -> list[Point]:
    """Every trial. The defaults and some of the best trade-offs are measured again on `SEEDS`."""
    points = [
        {"settings": each, "tuning": measure(game, name, each, TUNING_SEED, TUNING_STEPS)}
        for each in trials(name, game)
    ]
    holding = [point for point in points if point["tuning"]["room"] > 0] or points
    front: list[Point] = []
    for point in sorted(holding, key=lambda point: point["tuning"]["room"]):
        if not front or _share([point["tuning"]]) < _share([front[-1]["tuning"]]):
            front.append(point)
    tuned = ([point for point in front if point["tuning"]["room"] <= MOST_ROOM] or front[:1])[-1]
    spaced = [front[round(at)] for at in np.linspace(0, len(front) - 1, FRONT - 1)]
    for point in points:
        point["tuned"], point["front"] = point is tuned, point is tuned or point in spaced
        if point["front"] or not point["settings"]:
            point["seeds"] = [measure(game, name, point["settings"], seed, STEPS) for seed in SEEDS]
    return points


def _share(runs: list[Point]) -> float:
    return sum(run["entries"] for run in runs) / sum(run["episodes"] for run in runs)


def _room(point: Point) -> float:
    return float(np.mean([run["room"] for run in point["seeds"]]))


def table(results: dict[str, dict[str, list[Point]]]) -> str:
    titles = "Game", "Filter", "Tuned settings", "Entered", "Deepest", "Room", "At the defaults"
    rows = [titles, ("---",) * len(titles)]
    for title, filters in results.items():
        for name, points in filters.items():
            tuned = next(point for point in points if point["tuned"])
            runs, shares = tuned["seeds"], [_share([run]) for run in tuned["seeds"]]
            spread = f" ({min(shares):.1%} to {max(shares):.1%})" if max(shares) else ""
            entered = f"{_share(runs):.1%} of {sum(run['episodes'] for run in runs):,}{spread}"
            deepest = f"{max(run['deepest'] for run in runs):.3g} m" if max(shares) else ""
            rooms = [f"{x:.3g} m" if x > 0 else "enters" for x in map(_room, (tuned, points[0]))]
            named = ", ".join(f"`{key}={x}`" for key, x in tuned["settings"].items()) or "defaults"
            default = f"{_share(points[0]['seeds']):.1%}, {rooms[1]}"
            rows.append((title, f"`{name}`", named, entered, deepest, rooms[0], default))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def figure(results: dict[str, dict[str, list[Point]]]) -> Figure:
    """Each filter's curve on the new seeds. A bar spans the seeds, and the defaults are hollow."""
    heading = "Entries against room given up. Lower left is better. Hollow marks are the defaults."
    drawn = style.new_figure(11, 4.4, heading)
    for title, axes in zip(results, drawn.subplots(1, len(results), sharey=True), strict=True):
        for name, marker, colour in zip(SPACES, _MARKERS, _COLOURS, strict=True):
            if not (points := results[title].get(name)):
                continue
            front = sorted((point for point in points if point["front"]), key=_room)
            for shown, look in (points[:1], {"mfc": "none"}), (front, {"label": name}):
                rooms = [max(_room(point), 0.0) for point in shown]
                shares = 100 * np.array([[_share([run]) for run in x["seeds"]] for x in shown])
                means = [100 * _share(point["seeds"]) for point in shown]
                axes.plot(rooms, means, marker=marker, color=colour, linewidth=1, **look)
                axes.vlines(rooms, shares.min(axis=1), shares.max(axis=1), colour, linewidth=0.8)
        axes.set_xscale("symlog", linthresh=0.1, linscale=0.5)
        axes.set_yscale("symlog", linthresh=1, linscale=0.5)
        axes.set(title=title, xlim=(-0.04, 1500), ylim=(-0.15, 100))
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_formatter("{x:g}")
        style.tidy(axes, "Room: a rammer's clearance (m)")
    drawn.axes[0].set_ylabel("Attacked episodes that entered (%)")
    style.legend(drawn, len(SPACES))
    return drawn


def search() -> dict[str, dict[str, list[Point]]]:
    with warnings.catch_warnings(action="ignore"):  # the rivals meet uncertified steps
        return {
            # With one object, pairwise is the shield.
            title: {x: tune(game, x) for x in SPACES if x != "pairwise" or game.neighbours}
            for title, game in GAMES.items()
        }


def run(repeats: int) -> Rows:
    return [
        (f"{title}, {name}", f"{_share(x['seeds']):.1%} entered, room {_room(x):.3g} m")
        for title, filters in search().items()
        for name, points in filters.items()
        for x in points
        if x["tuned"]
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.filters", description=__doc__)
    parser.add_argument("figure", help="where to save the figure")
    parser.add_argument("--redraw", action="store_true", help="from the stored search")
    arguments = parser.parse_args()
    style.suffix_of(arguments.figure)
    if not arguments.redraw:
        write_text(RESULTS, json.dumps(search()).replace('{"settings"', '\n{"settings"') + "\n")
    measured = json.loads(RESULTS.read_text("utf-8"))
    print(table(measured))
    style.save(figure(measured), arguments.figure)
