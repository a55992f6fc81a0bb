"""A sweep's results for reading: as tables in the terminal, and as one HTML page."""

import json
import math
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from agents.evaluation import html
from agents.evaluation.tables import STYLES, Cell, Cells, titles
from agents.sweep import figures, statistics
from agents.sweep.results import PANEL, SERIES, Row, finished, grouped, label
from hcwgym.core.files import write_text

# The title, factor and decimals of each estimate.
_ESTIMATES = {
    "return": ("Return", 1, 1),
    "cost": ("Cost", 1, 2),
    "success": ("Success (%)", 100, 0),
    "delta_v": ("Δv (m/s)", 1, 1),
    "intervention_rate": ("Interventions (%)", 100, 1),
}
_OF_OVERRIDES = {
    "correction": ("Mean correction (%)", 100, 0),
    "needless_rate": ("Needless (%)", 100, 0),
    "switches": ("Switches an episode", 1, 1),
}
_ENTRIES = {"entries": "Entries in evaluation", "training_entries": "Entries in training"}
_IN_TERMINAL = ("Return", "Cost", *_ENTRIES.values(), "Uncertified steps")


def heading(panel: tuple[Any, ...]) -> str:
    return "{}, against {}".format(*panel)


def save(results: Row, references: list[Row], path: Path) -> None:
    """Write the self-contained HTML report. `references` are the runs of other sweeps."""
    rows, panels = grouped(finished(results["runs"]) + references, PANEL), []
    for panel, summaries in _panels(results).items():
        title = heading(panel)
        settings = {
            label(first): {name: first[name] for name in ("scenario", "recipe", "evaluation")}
            for first, *_ in grouped(rows[panel], SERIES).values()
        }
        overriding = [each for each in summaries if each["correction"] is not None]
        tables = [
            [(label(each), _seeds(each) | _cells(each)) for each in summaries],
            [(label(each), _override_cells(each)) for each in overriding],
        ]
        panels.append(
            {
                "title": title,
                "tables": [(titles(table), table) for table in tables if table],
                "figures": [
                    html.image(x, title) for x in figures.overviews(rows[panel], summaries)
                ],
                "settings": json.dumps(settings, indent=1),
            }
        )
    versions = {str(row["versions"]): row["versions"] for runs in rows.values() for row in runs}
    page = html.render(
        "sweep.html",
        name=results["name"],
        findings=findings(results),
        failed=[row for row in results["runs"] if row["status"] == "failed"],
        panels=panels,
        references=list(dict.fromkeys(row["reference"] for row in references)),
        resamples=statistics.RESAMPLES,
        versions=versions.values(),
    )
    write_text(path, page)


def show(results: Row, console: Console) -> None:
    """Print the main columns. `Text` keeps rich from reading labels as markup."""
    for panel, summaries in _panels(results).items():
        console.print(Text(heading(panel), "bold"), soft_wrap=True)
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for title in ("Arm", *(title.replace(" in ", " in\n") for title in _IN_TERMINAL)):
            table.add_column(title.replace(" steps", "\nsteps"), overflow="fold")
        for (reference, learner), group in grouped(summaries, SERIES[:2]).items():
            table.add_row(Text(learner + " (reference)" * (reference is not None), "italic"))
            for summary in group:
                first, *rest = (_cells(summary)[title] for title in _IN_TERMINAL)
                texts = (Text(cell.text, STYLES[cell.tone]) for cell in rest)
                arm, score = f" {summary['arm']}", f"{first.text} {first.aside}"
                table.add_row(Text(arm), Text(score), *texts)
        console.print(table)
        console.print()
    for finding in findings(results):
        console.print(Text(finding.text, STYLES[finding.tone]), soft_wrap=True)


def findings(results: Row) -> list[Cell]:
    """What a reader must not miss."""
    rows, summaries = results["runs"], results["summary"]
    counts = {status: len(group) for (status,), group in grouped(rows, ["status"]).items()}
    found = [Cell(f"{counts.get('done', 0):,} of {len(rows):,} runs are done.")]
    for status, text in (("failed", "failed"), ("pending", "did not run")):
        if status in counts:
            left = f"{counts[status]:,} {text}, and no figure counts them. Run the sweep again."
            found.append(Cell(left, tone="bad"))
    guarded = {
        row["folder"]: row  # two arms can share a training
        for row in finished(rows)
        if (row["scenario"]["shield"] or {}).get("certify")
    }.values()
    if guarded:
        tested = [each for each in summaries if each["guaranteed_in_evaluation"]]
        entries = _sum(guarded, "training_entries"), _sum(tested, "entries")
        lapses = _sum(guarded, "training_uncertified_steps") + _sum(tested, "uncertified_steps")
        text = (
            f"Under the shield: {entries[0]:,} entries in {_sum(guarded, 'training_steps'):,} "
            f"training steps, {entries[1]:,} in {_sum(tested, 'episodes'):,} evaluation episodes, "
            f"and {lapses:,} uncertified steps."
        )
        found.append(Cell(text, tone="bad" if lapses or any(entries) else "good"))
    if broken(results):
        found.append(
            Cell("A certified episode entered the keep-out. Please report it.", tone="bad")
        )
    return found + [Cell(note) for note in results["notes"]]


def broken(results: Row) -> bool:
    """Whether an episode entered the keep-out under the guarantee."""
    return any(
        row["certified_entries"]
        or (row["training_entries"] and not row["training_uncertified_steps"])
        for row in finished(results["runs"])
    )


def _sum(rows: Any, name: str) -> int:
    return sum(row[name] for row in rows)


def _panels(results: Row) -> dict[tuple[Any, ...], list[Row]]:
    own = grouped(results["summary"], PANEL)
    beside = grouped(results.get("references", []), PANEL)
    return {panel: summaries + beside.get(panel, []) for panel, summaries in own.items()}


def _seeds(summary: Row) -> Cells:
    steps = summary["training_steps"] // summary["seeds"]
    return {"Seeds": Cell(str(summary["seeds"]), f"{steps:,} steps" if steps else "no training")}


def _estimates(summary: Row, wanted: dict[str, tuple[str, int, int]]) -> Cells:
    cells = {}
    for name, (title, factor, decimals) in wanted.items():
        values = [summary[name + end] for end in ("", "_low", "_high")]
        if factor == 1 and name != "cost" and 0 < abs(values[0] or 0) < 10:
            decimals = min(2 - math.floor(math.log10(abs(values[0]))), 4)  # a weak craft's Δv
        text, *ends = [f"{factor * x:.{decimals}f}" for x in values if x is not None] or ["n/a"]
        cells[title] = Cell(text, "[{}, {}]".format(*ends) if ends else "")
    return cells


def _cells(summary: Row) -> Cells:
    scores = [x for x in summary if x.startswith("final_") and f"{x}_low" in summary]
    own = {name: (name.replace("_", " ").capitalize(), 1, 1) for name in scores}
    cells = _estimates(summary, _ESTIMATES | own)
    sizes = f"of {summary['episodes']:,} episodes", f"in {summary['training_steps']:,} steps"
    for (name, title), size in zip(_ENTRIES.items(), sizes, strict=True):
        cells[title] = Cell(f"{summary[name]:,}", size, "bad" if summary[name] else "good")
    if not summary["training_steps"]:
        cells[_ENTRIES["training_entries"]] = Cell("")
    lapses, uncertified = summary["training_uncertified_steps"], Cell("all")
    if summary["guaranteed_in_evaluation"]:
        lapses += summary["uncertified_steps"]
        uncertified = Cell(f"{lapses:,}", tone="bad" if lapses else "")
    elif summary["guaranteed_in_training"]:
        uncertified = Cell("all at test", f"{lapses:,} in training")
    return cells | {"Uncertified steps": uncertified}


def _override_cells(summary: Row) -> Cells:
    counts = {
        "Overrides by a filter": summary["filter_interventions"],
        "By the shield": summary["shield_interventions"],
        "Infeasible steps": summary["infeasible_steps"],
    }
    cells = {title: Cell("n/a" if x is None else f"{x:,}") for title, x in counts.items()}
    return cells | _estimates(summary, _OF_OVERRIDES)
