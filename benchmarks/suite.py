"""Make the suite's scale and our own results, and write the leaderboard from them.

    python -m benchmarks.suite                    # write docs/leaderboard.md and its figure
    python -m benchmarks.suite --fly              # first fly everything again
    python -m benchmarks.suite --fly trained      # or only this policy, for the scale and its row
    python -m benchmarks.suite --fly --task dock  # or only this task, and keep the others

The returns behind the scale are kept in benchmarks/references.json. When the scale moves, every
shipped result is worked out again from the returns of its episodes.
"""

import argparse
import itertools
import json
import tempfile
from pathlib import Path

import numpy as np
from filelock import FileLock

from agents import evaluate
from agents.evaluation.display import Cell, Table, as_markdown, estimated, percent
from agents.suite import Board, board, merge, protocol, score, tables
from agents.suite.scoring import Method
from benchmarks import blind, rivals
from hcwgym import stored

HERE = Path(__file__).parent
DOCS, RETURNS, TAPES = HERE.parent / "docs", HERE / "references.json", HERE / "tapes.npz"
LOCK = Path(tempfile.gettempdir(), "hcwgym-leaderboard.lock")
SEED = 2000  # of the episodes behind the scale
TRIVIAL, GOOD = ("coast", "hold", "random", "blind", "pd"), ("classical", "trained", "mppi")
IN_ITS_SLOT = ("avoid",)  # where a craft starts so, `pd` only holds still
MPPI_EPISODES = {
    "traffic": 32,
    "fuel": 32,
    "avoid": 32,
    "fleet": 6,
    "constellation": 2,
}  # and 4 of any other
ROWS = {
    **{name: {"policy": name} for name in ("coast", "hold", "random", *GOOD)},
    "blind": {"name": "blind, shield"},
    "classical-no-filter": {"policy": "classical", "filter": None},
    **{name: {"policy": "classical", "name": f"classical, {name}"} for name in rivals.FILTERS},
    "ppo": {"learner": "ppo", "track": "full"},
    "taught": {"learner": "lagrangian", "intervention_limit": 0.001, "track": "full"}
    | {"name": "taught, shield"},
    "constrained": {"filter": None, "track": "full", "name": "constrained, no filter"},
}
# The learner and the limit that scored best with no filter, on a seed that is reported nowhere.
CONSTRAINED = {
    "traffic": ("lagrangian", 0.02),
    "fuel": ("lagrangian", 0.3),
    "avoid": ("pid_lagrangian", 0.3),
    "survey": ("pid_lagrangian", 0.1),
    "dock": ("pid_lagrangian", 0.3),
    "fleet": ("lagrangian", 0.02),
    "constellation": ("lagrangian", 0.1),
}
ASIDE = {protocol.REMOVED: "Filter removed", "thrust": "Weaker thrust"}
ASIDE |= {"push": "Harder push", "delay": "Late command"}


def policy_for(name: str, task: str) -> object:
    return blind.Tape(np.load(TAPES)[task]) if name == "blind" else name


def fly_references(name: str, tasks: list[str]) -> None:
    """Keep each episode's return, on twice as many episodes as a scoring has."""
    for task in (x for x in tasks if name != "pd" or x in IN_ITS_SLOT):
        if name == "blind":
            np.savez_compressed(TAPES, **{**np.load(TAPES), task: blind.search(task).astype("f2")})
        usual = 2 * protocol.TASKS[task].episodes
        episodes = MPPI_EPISODES.get(task, 4) if name == "mppi" else usual
        found = evaluate(Method(name).scenario(task), policy_for(name, task), episodes, SEED)
        print(f"{name} on {task}: {found.returns.mean():.2f}", flush=True)
        kept, returns = json.loads(RETURNS.read_bytes()), found.returns.round(2)
        kept.setdefault(name, {})[task] = np.where(found.entered, None, returns).tolist()
        RETURNS.write_text(json.dumps(kept, separators=(",", ":")).replace("],", "],\n") + "\n")


def scale_of(returns: dict[str, list]) -> protocol.Scale:
    """The scale on which the best trivial policy scores 0 and the best reference 100.

    The least that an episode can get depends on the scale, so this repeats until it settles.
    """
    means = {name: np.nanmean(np.array(x, float)) for name, x in returns.items()}
    for _ in range(100):
        low, high = (max((x for x in y if x in means), key=means.get) for y in (TRIVIAL, GOOD))
        scale = protocol.Scale(round(means[low], 4), round(means[high], 4), low, high)
        unit = (scale.best - scale.zero) / 100
        means = {name: scale.zero + unit * scale.points(x).mean() for name, x in returns.items()}
    return scale


def rescale() -> None:
    kept = json.loads(RETURNS.read_bytes())
    scales = {x: scale_of({y: kept[y][x] for y in kept if x in kept[y]}) for x in protocol.TASKS}
    lines = ",\n".join(f" {json.dumps(x)}: {json.dumps(y._asdict())}" for x, y in scales.items())
    protocol.SCALES.write_text(f"{{\n{lines}\n}}\n")
    for file in board.SHIPPED.glob("*.json"):
        (result,) = board.read(file)
        for name, game in result["games"].items():
            if "returns" in game:
                scale = scales[name.partition("/")[0]]
                game["scores"] = scale.scores(game["returns"], result["track"] != "policy")
        ship(result | protocol.marks(), file)


def fly_row(name: str, task: str, workers: int | None) -> None:
    """Score `task` alone, and put it in the place of what the row had for it."""
    given, file = dict(ROWS[name]), board.SHIPPED / f"{name}.json"
    if name == "blind":
        given["policy"] = policy_for(name, task)
    elif name == "constrained":
        given["learner"], given["cost_limit"] = CONSTRAINED[task]
    elif name in rivals.FILTERS:
        given["filter"] = rivals.tuned(name, task)
    new: protocol.Table = {"scorings": [], "privileged": False}
    if name in rivals.FILTERS and (why := Method("classical", filter=name).refusal(task)):
        new["games"] = {task: {"unsupported": why}}
    else:
        with tempfile.TemporaryDirectory() as out:
            (new,) = score(**given, tasks=task, out=out, workers=workers, progress=False).results
    with FileLock(LOCK):  # several of these may run at once
        old = board.read(file)[0] if file.exists() else new
        games = {x: y for x, y in old["games"].items() if x.partition("/")[0] != task}
        scorings = [x | {"tasks": [y for y in x["tasks"] if y != task]} for x in old["scorings"]]
        scorings = [each for each in scorings if each["tasks"]] + new["scorings"]
        command = "\n".join(Method(**x["method"]).command(x["tasks"], []) for x in scorings)
        if name == "blind":
            command = "python -m benchmarks.suite --fly blind"
        joined = {"games": games | new["games"], "scorings": scorings, "command": command}
        ship(old | new | joined | {"privileged": old["privileged"] or new["privileged"]}, file)
    print(repr(merge(file)), flush=True)


def ship(result: protocol.Table, file: Path) -> None:
    file.write_text(json.dumps(stored.stamp(board.KIND) | Board([result]).to_dict()) + "\n")


def aside(results: list[protocol.Table]) -> Table:
    """The share of violations in each kind of game that the score does not count."""

    def cell(result: protocol.Table, test: str) -> Cell:
        games = [x for name, x in result["games"].items() if name.endswith(f"/{test}")]
        broke, flown = (sum(game[key] for game in games) for key in ("entries", "episodes"))
        return Cell(f"{percent(round(broke / flown, 2)).removesuffix('.0')}%" if flown else "")

    rows = tables.described(results)
    return Table("Violations", [(x, {ASIDE[t]: cell(y, t) for t in ASIDE}) for x, y in rows])


def page() -> str:
    """The page as it stands, with its tables made anew."""
    results, scales = merge().results, protocol.scales().items()
    ends = [
        ("0", {task: Cell(estimated([x.zero]).text, f"({x.trivial})") for task, x in scales}),
        ("100", {task: Cell(estimated([x.best]).text, f"({x.reference})") for task, x in scales}),
    ]
    parts = tables.overview(results), tables.by_game(results, [*protocol.TASKS]), aside(results)
    made = map(as_markdown, (*parts, Table("Task", ends).turned()))
    begin, end = "<!-- generated -->\n", "<!-- end -->\n"
    head, *rest = (DOCS / "leaderboard.md").read_text("utf-8").split(begin)
    pairs = zip(made, rest, strict=True)
    return head + "".join(f"{begin}\n{x}\n{end}{y.partition(end)[2]}" for x, y in pairs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    names = [*dict.fromkeys([*TRIVIAL, *GOOD, *ROWS])]
    parser.add_argument("--fly", nargs="*", metavar="NAME", help=", ".join(names))
    parser.add_argument("--task", action="append", choices=protocol.TASKS)
    parser.add_argument("--workers", type=int)
    asked = parser.parse_args()
    if asked.task and asked.fly is None:
        parser.error("--task says what to fly. Add --fly.")
    chosen, tasks = [] if asked.fly is None else asked.fly or names, asked.task or [*protocol.TASKS]
    for name in {*chosen} - {*names}:
        parser.error(f"No policy or row is called {name}. Choose from {', '.join(names)}.")
    for name in (x for x in chosen if x in TRIVIAL + GOOD):
        fly_references(name, tasks)
    rescale()
    for name, task in itertools.product((x for x in chosen if x in ROWS), tasks):
        fly_row(name, task, asked.workers)
    (DOCS / "leaderboard.md").write_text(page(), "utf-8")
    merge().save(DOCS / "images/leaderboard.png")


if __name__ == "__main__":
    main()
