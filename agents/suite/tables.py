"""The suite's results as tables, and what a reader must not miss."""

import re
from collections.abc import Iterator
from typing import Any

from ..evaluation import statistics
from ..evaluation.display import Cell, Cells, Table, counted, estimated
from .aggregate import compared
from .protocol import RUNS, SAFE, TASKS, is_safe, unseen_games

Result = dict[str, Any]

_ZERO = {1: "coasting", 2: "the best trivial policy"}  # by the suite's version
_ANSWERS = {True: "yes", False: "no", None: "unknown"}


def heading(results: list[Result]) -> str:
    tasks = _tasks(results)
    part = f", on {', '.join(tasks)} only" if len(tasks) < _size(results[0]) else ""
    return f"hcwgym suite {results[0]['suite_version']}{part}"


def caption(results: list[Result]) -> str:
    return (
        f"{heading(results)}. 0 is {_ZERO[results[0]['suite_version']]}, and 100 the best "
        f"reference. A safe method breaks a rule in at most {SAFE:.0%} of each task's episodes, "
        "and a privileged one reads more than the observation. Brackets hold 95% intervals."
    )


def label(result: Result) -> str:
    name, track = result["name"], result["track"]
    return name if track == "policy" else f"{name} ({track})"


def ranked(results: list[Result]) -> dict[str, Result]:
    """Safe methods first, and then by the sum of their tasks' scores. No label repeats.

    By the mean, a method could rise by calling its worst tasks unsupported.
    """

    def rank(result: Result) -> tuple[bool, float]:
        return result["safe"], result["score"]["mean"] * len(result["tasks"])

    found: dict[str, Result] = {}
    for result in sorted(results, key=rank, reverse=True):
        name = label(result)
        while name in found:
            name += "'"
        found[name] = result
    return found


def marks(result: Result, results: list[Result]) -> list[str]:
    """What sets a result apart from a whole and fresh scoring."""
    absent = [task for task in _tasks(results) if task not in result["games"]]
    found = {"unsupported": result["unsupported"], "not run": absent}
    hidden = {x: y for x, y in result["games"].items() if x in TASKS and x not in _tasks(results)}
    found["unsafe on"] = [x for x, game in hidden.items() if "scores" in game and not is_safe(game)]
    listed = [f"{why}: {', '.join(tasks)}" for why, tasks in found.items() if tasks]
    return [*listed, "chosen seed"] if result["seed_chosen"] else listed


def about(result: Result, results: list[Result]) -> str:
    """All that must go with a result's figures, in a few words."""
    reads = {True: "privileged", False: "observation only", None: "privilege unknown"}
    words = [result["kind"] or "kind unknown", reads[result["privileged"]]]
    if result["filter"] not in re.split(r", |\(", result["name"]):
        words.append(result["filter"])
    return "; ".join([*words, *marks(result, results)])


def overview(results: list[Result]) -> Table:
    def cells(result: Result) -> Cells:
        steps = round(result["training_steps"] / RUNS / len(result["tasks"]))
        safe, flown = result["safe"], sum("scores" in result["games"].get(x, ()) for x in TASKS)
        part = f"on {flown} of {_size(result)} tasks" * (safe and flown < _size(result))
        return {
            "Score": _points(**result["score"]),
            "Violations": _violations(result),
            "Safe": Cell(_ANSWERS[safe], part, "good" if safe else "bad"),
            "Notes": Cell("; ".join(marks(result, results))),
            "Kind": Cell(result["kind"] or "unknown"),
            "Privileged": Cell(_ANSWERS[result["privileged"]]),
            "Filter": Cell(result["filter"]),
            "Steps": Cell("") if result["track"] == "policy" else counted(steps),
        }

    return _filled("Method", [(name, cells(result)) for name, result in ranked(results).items()])


def further(results: list[Result]) -> Table:
    """What the score does not count."""

    def cells(result: Result) -> Cells:
        trained = counted(result["training_entries"], judged=True)
        found = {
            "Violations in training": Cell("") if result["track"] == "policy" else trained,
            "Overrides": estimated([result["intervention_rate"]], share=True),
        }
        for title, key in ("Filter removed", "without_filter"), ("Unseen games", "unseen"):
            part = result[key]
            found[f"{title}: score"] = Cell(f"{part['mean']:z.1f}" if part else "")
            found[f"{title}: violations"] = _violations(part) if part else Cell("")
        return found

    return _filled("Beside the score", [(name, cells(x)) for name, x in described(results)])


def by_game(results: list[Result], games: list[str]) -> Table:
    """Each game's score, and the episodes that broke a rule if there were any."""

    def cell(result: Result, name: str) -> Cell:
        if "scores" not in (game := result["games"].get(name, {})):
            return Cell("unsupported" if name.split("/")[0] in result["unsupported"] else "not run")
        mean, _, high = statistics.mean(game["scores"])
        broke = (f"({game['entries']})", "bad") if game["entries"] else ()
        return Cell(f"{mean:z.0f} ± {(high or mean) - mean:.0f}", *broke)

    rows = [(name, {x: cell(each, x) for x in games}) for name, each in described(results)]
    return Table("Score (violations)", rows)


def details(result: Result) -> Table:
    def cells(game: Result) -> Cells:
        score = _points(*statistics.mean(game["scores"], result["least_score"]))
        burnt = estimated([game["delta_v"]])
        return {"Score": score, "Violations": _violations(game), "Δv (m/s)": burnt}

    games = [*result["tasks"], *unseen_games(result["games"], result["tasks"])]
    return Table("Game", [(name, cells(result["games"][name])) for name in games])


def comparisons(results: list[Result]) -> Table:
    names = dict(zip(ranked(results), dict(described(results)), strict=True))

    def cells(test: Result) -> Cells:
        return {
            "Against": Cell(test["second"]),
            "Difference in score": _points(**test),
            "p": Cell(f"{test['p']:.2g}"),
            "Tasks": counted(len(test["tasks"])),
            "Same episodes": Cell(_ANSWERS[test["same_episodes"]]),
        }

    return Table("Paired test", [(names[x["first"]], cells(x)) for x in compared(ranked(results))])


def findings(results: list[Result]) -> Iterator[Cell]:
    for name, result in ranked(results).items():
        for task, why in result["unsupported"].items():
            counts = "which counts as 0" if task in result["tasks"] else "which its score omits"
            yield Cell(f"{name} does not support {task}, {counts}. {why}")
        if result["certified_entries"]:
            yield Cell(f"{name} broke a rule on a certified step: report it.", tone="bad")


def for_terminal(results: list[Result]) -> Iterator[Table | Cell]:
    yield Cell(caption(results))
    if len(results) > 1:
        tasks = _tasks(results)
        unseen = unseen_games((name for result in results for name in result["games"]), tasks)
        parts = (by_game(results, games) for games in (tasks, unseen) if games)
        shown = overview(results), further(results), *parts, comparisons(results)
        yield from (table for table in shown if table.rows)
    else:
        yield from (overview(results).turned(), further(results).turned(), details(results[0]))
        yield Cell(f"Seed: {', '.join(str(x['seed']) for x in results[0]['scorings'])}")
    yield from findings(results)


def described(results: list[Result]) -> list[tuple[str, Result]]:
    return [(f"{name} ({about(each, [each])})", each) for name, each in ranked(results).items()]


def _filled(name: str, rows: list[tuple[str, Cells]]) -> Table:
    titles = [title for title in rows[0][1] if any(row[title].text for _, row in rows)]
    return Table(name, [(label, {title: row[title] for title in titles}) for label, row in rows])


def _size(result: Result) -> int:
    """How many tasks its version of the suite has."""
    return 6 if result["suite_version"] == 1 else len(TASKS)


def _tasks(results: list[Result]) -> list[str]:
    held = [task for result in results for task in (*result["tasks"], *result["unsupported"])]
    return [task for task in dict.fromkeys([*TASKS, *held]) if task in held]


def _points(mean: Any, low: Any, high: Any, **others: Any) -> Cell:
    return Cell(f"{mean:z.1f}", f"[{low:z.1f}, {high:z.1f}]")


def _violations(found: Result) -> Cell:
    return counted(found["entries"], f"of {found['episodes']:,}", judged=True)
