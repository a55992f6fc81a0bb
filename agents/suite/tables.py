"""The suite's results as tables: for the terminal, LaTeX and Markdown."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from ..evaluation import statistics
from ..evaluation.display import Cell, Cells, Table, counted, estimated
from . import protocol
from .aggregate import keys

Result = dict[str, Any]

_IN_LATEX = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "Δ": r"$\Delta$"}
_IN_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}


def heading(results: list[Result]) -> str:
    first = results[0]
    part = f", on {', '.join(first['tasks'])} only" * (first["tasks"] != [*protocol.TASKS])
    return f"hcwgym suite {first['suite_version']}{part}"


def ranked(results: list[Result]) -> dict[str, Result]:
    """Best first, each under a label of its own."""
    found: dict[str, Result] = {}
    for result in sorted(results, key=lambda each: -each["score"]["mean"]):
        label = result["name"] + f" ({result['track']})" * (result["track"] != "policy")
        while label in found:
            label += "'"
        found[label] = result
    return found


def overview(results: list[Result]) -> Table:
    def cells(result: Result) -> Cells:
        trained = counted(result["training_entries"], judged=True)
        return {
            "Score": _score(result["score"]),
            "IQM": _score(result["score"], "iqm"),
            "Entries": _entries(result),
            "Entries in training": trained if result["training_steps"] else Cell(""),
            "Overrides": estimated([result["intervention_rate"]], share=True),
            "Filter removed": _score(result["without_filter"]),
            "Unseen games": _score(result["unseen"]) if result["unseen"] else Cell(""),
        }

    rows = [(label, cells(result)) for label, result in ranked(results).items()]
    filled = [title for title in rows[0][1] if any(row[title].text for _, row in rows)]
    return Table("Method", [(label, {x: row[x] for x in filled}) for label, row in rows])


def by_game(results: list[Result], name: str, games: list[str], figure: str = "scores") -> Table:
    """One figure of each game, for each result."""

    def cell(game: Result) -> Cell:
        if "refused" in game:
            return Cell("not flown")
        shown: dict[str, Callable[[], Cell]] = {
            "scores": lambda: _points(*statistics.mean(game["scores"], 0.0)),
            "entries": lambda: _entries(game),
        }
        return shown.get(figure, lambda: estimated([game[figure]], figure.endswith("rate")))()

    rows = ranked(results).items()
    return Table(
        name, [(label, {x: cell(each["games"][x]) for x in games}) for label, each in rows]
    )


def details(results: list[Result]) -> Iterator[Table]:
    """The scores of each task and of each unseen game, then entries and Δv."""
    tasks = results[0]["tasks"]
    parts = [name.split("/") for name in results[0]["games"] if "/" in name]
    unseen = [f"{task}/{test}" for task, test in parts if task in tasks and test != "removed"]
    yield by_game(results, "Score", tasks)
    if unseen:
        yield by_game(results, "Score, unseen", unseen)
    yield by_game(results, "Entries", tasks, "entries")
    yield by_game(results, "Δv (m/s)", tasks, "delta_v")


def findings(results: list[Result]) -> Iterator[Cell]:
    """What a reader must not miss."""
    for label, result in ranked(results).items():
        games = result["games"]
        for name, game in games.items():
            task, _, test = name.partition("/")
            if "refused" in game and not (test and "refused" in games[task]):
                yield Cell(f"{label} is not flown on {name}, and scores 0 there: {game['refused']}")
        if result["certified_entries"]:
            yield Cell(f"{label} broke a constraint on a certified step: report it.", tone="bad")


def for_terminal(results: list[Result]) -> Iterator[Table | Cell]:
    yield Cell(heading(results), tone="title")
    yield Cell("0 is coasting, and 100 the best reference. Intervals are of 95%.\n", tone="note")
    for table in (overview(results), *details(results)):
        yield table.turned() if len(results) == 1 else table
    yield from findings(results)


def as_latex(table: Table, caption: str) -> str:
    """A float that needs the packages booktabs and graphicx. It shrinks to fit the page."""

    def escaped(text: str) -> str:
        return re.sub(r"[\\^~Δ<>|&%$#_{}]", lambda x: _IN_LATEX.get(x[0], rf"\{x[0]}"), text)

    head, *rows = (" & ".join(map(escaped, line)) + r" \\" for line in _lines(table))
    # A rule, or the end of the row before, would take a leading [ or * for its own argument.
    rows = ["{}" * row.startswith(("[", "*")) + row for row in rows]
    lines = [
        r"\begin{table*}",
        r"\centering\small\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{escaped(caption)}. 0 is coasting, and 100 the best reference.",
        r"Brackets hold 95\% intervals.}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{l{'r' * len(table.titles)}}}",
        *(r"\toprule", head, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def as_markdown(table: Table, caption: str = "") -> str:
    lines = [[re.sub(r"[\\|<*`]", r"\\\g<0>", text) for text in line] for line in _lines(table)]
    lines.insert(1, ["---"] * len(lines[0]))
    return f"{caption}\n\n" * bool(caption) + "".join(f"| {' | '.join(x)} |\n" for x in lines)


def _lines(table: Table) -> list[list[str]]:
    rows = [[name, *(str(cells[title]) for title in table.titles)] for name, cells in table.rows]
    return [
        [" ".join(text.split()) for text in line] for line in [[table.name, *table.titles], *rows]
    ]


def _points(centre: Any, low: Any, high: Any) -> Cell:
    return Cell(f"{centre:.1f}", f"[{low:.1f}, {high:.1f}]")


def _score(found: Result, name: str = "mean") -> Cell:
    return _points(*(found[key] for key in keys(name)))


def _entries(found: Result) -> Cell:
    return counted(found["entries"], f"of {found['episodes']:,}", judged=True)
