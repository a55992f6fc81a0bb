"""Every built-in safety filter under the falsifier, on three games. Nothing here is timed.

`python -m benchmarks.filters FIGURE.png` prints the table, and draws room against entries.
"""

import argparse
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from agents import Scenario, evaluate
from agents.attack import Findings, attack
from benchmarks.timing import Rows
from hcwgym import Game, tasks
from shields import Shield, filters
from shields.filters.barrier import RobustBarrier
from shields.plots import style

GAMES = {
    "Default": Game(),
    "Electric": Game.preset("electric"),
    "Traffic": tasks.resolve("Traffic").game,
}
FILTERS = {
    "shield": "shield",
    "shield, margin=0": functools.partial(Shield, margin=0.0),
    "shield, margin=0, nearest": functools.partial(Shield, margin=0.0, correction="nearest"),
    **{name: name for name in ("grid_switch", "pairwise", "cbf", "robust_cbf", "predictive")},
}
STEPS, RAMMERS = 100_000, 20
_SLOW = {"predictive": 5}  # gets this many times fewer steps and rammers
_MARKERS = "oo*sDv^P"
_COLOURS = *[style.BLUE] * 3, style.GREY, style.PINK, style.RED, style.AMBER, style.GREEN


class Result(NamedTuple):
    attacked: Findings
    room: float  # a rammer's median clearance on Transfer when no object pushes, m
    needless: float  # the share of that rammer's overrides that had a verified escape


Results = dict[tuple[str, str], Result]


class InsideTheBarrier:
    """`robust_cbf` on the episodes that start with h ≥ 0. Our shield flies the others."""

    batched = True

    def __init__(self, game: Game, count: int, **settings: Any) -> None:
        self.barrier, self.shield = (
            RobustBarrier(game, **settings),
            filters.build("shield", game, count),
        )
        self.inside = None

    def __call__(self, states: np.ndarray, controls: np.ndarray) -> np.ndarray:
        if self.inside is None:  # the falsifier makes a new filter for each batch of episodes
            self.inside = self.barrier.values(states).min(axis=1, keepdims=True) >= 0
        theirs = self.barrier.filter(states, controls)
        return np.where(self.inside, theirs, self.shield(states, controls))


def attacked(game: Game, make: Any, steps: int) -> Findings:
    return attack(Scenario(game=game, filter=make, shield=None), steps, stop=False)


def measure(title: str, name: str, steps: int = STEPS) -> Result:
    game, fewer = GAMES[title], _SLOW.get(name, 1)
    calm = Scenario(game=game, adversary="none", filter=FILTERS[name], shield=None)
    if game.neighbours:
        calm = calm.updated(neighbour_behaviour="coast")
    rammed = evaluate(calm, "ram", RAMMERS // fewer)
    room = float(np.median(rammed.least_separation)) - game.keep_out
    needless = rammed.overrides()["needless_rate"]
    return Result(attacked(game, FILTERS[name], steps // fewer), room, needless)


def measure_all(steps: int = STEPS) -> Results:
    with warnings.catch_warnings(action="ignore"):  # the baselines meet uncertified steps
        return {
            (title, name): measure(title, name, steps)
            for title, game in GAMES.items()
            for name in FILTERS
            if name != "pairwise" or game.neighbours  # with one object it is the shield
        }


def table(results: Results) -> str:
    titles = "Game", "Filter", "Episodes that entered", "Deepest", "Infeasible", "Room", "Needless"
    rows = [titles, ("---",) * len(titles)]
    for (title, name), (found, room, needless) in results.items():
        rows.append(
            (
                title,
                f"`{name}`".replace(", ", "`, `"),
                f"{found.entries:,} of {found.episodes:,}",
                f"{-found.least_clearance:.3g} m" if found.entries else "",
                f"{found.infeasible_steps / found.steps:.1%}",
                f"{room:.3g} m" if room > 0 else "enters",
                f"{needless:.0%}",
            )
        )
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def figure(results: Results) -> Figure:
    """The room that each filter gives up, against the share of attacks that entered."""
    drawn = style.new_figure(10, 4.2, "Room given up against entries. Lower left is better.")
    for title, axes in zip(GAMES, drawn.subplots(1, len(GAMES), sharey=True), strict=True):
        for name, marker, colour in zip(FILTERS, _MARKERS, _COLOURS, strict=True):
            if (title, name) in results:
                found, room, _ = results[title, name]
                axes.plot(
                    max(room, 0.0), 100 * found.entries / found.episodes, marker, label=name,
                    color=colour, markersize=9, markerfacecolor="none" if "," in name else colour,
                )  # fmt: skip
        axes.set_xscale("symlog", linthresh=0.1, linscale=0.5)
        axes.set(title=title, xlim=(-0.04, 900), ylim=(-5, 100))
        axes.xaxis.set_major_formatter("{x:g}")
        style.tidy(axes, "Room: a rammer's clearance (m)")
    drawn.axes[0].set_ylabel("Attacked episodes that entered (%)")
    style.legend(drawn, len(FILTERS) // 2)
    return drawn


def inside_the_barrier(steps: int = STEPS) -> Rows:
    """`robust_cbf` from its own safe set: on each game, and with less than its buffer."""
    cases = {title: (game, {}) for title, game in GAMES.items()}
    for share in 0.5, 0.25:
        buffer = share * RobustBarrier(Game()).buffer
        cases[f"Default, {share:.0%} of the buffer"] = Game(), {"buffer": buffer}
    rows = []
    for label, (game, settings) in cases.items():
        found = attacked(game, functools.partial(InsideTheBarrier, **settings), steps)
        figures = f"{found.entries:,} entries, least clearance {found.least_clearance:.3g} m"
        rows.append((f"robust_cbf from h ≥ 0: {label}", figures))
    return rows


def run(repeats: int) -> Rows:
    return [
        (f"{title}, {name}", f"{found.entries:,} of {found.episodes:,} entered, room {room:.3g} m")
        for (title, name), (found, room, _) in measure_all().items()
    ] + inside_the_barrier()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.filters", description=__doc__)
    parser.add_argument("figure", help="where to save the figure")
    parser.add_argument("--steps", type=int, default=STEPS, help="for each filter and game")
    arguments = parser.parse_args()
    style.suffix_of(arguments.figure)
    measured = measure_all(arguments.steps)
    print(table(measured))
    style.save(figure(measured), arguments.figure)
    for label, figures in inside_the_barrier(arguments.steps):
        print(f"{label}: {figures}")
