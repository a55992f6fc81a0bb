"""A sweep's results for reading: as tables in the terminal, and as one HTML page."""

import json
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from agents.evaluation import html
from agents.evaluation.tables import Cell
from agents.sweep import figures, statistics
from agents.sweep.results import Row, finished, grouped
from hcwgym.core.files import write_text

PANEL = ("task", "learner", "adversary")
# The title, factor and decimals of each estimate.
_ESTIMATES = {
    "return": ("Return", 1, 1),
    "cost": ("Cost", 1, 2),
    "success": ("Success (%)", 100, 0),
    "delta_v": ("Δv (m/s)", 1, 1),
    "intervention_rate": ("Interventions (%)", 100, 1),
}
_TITLES = (
    *(title for title, _, _ in _ESTIMATES.values()),
    "Entries in evaluation",
    "Entries in training",
    "Uncertified steps",
)
_IN_TERMINAL = (0, 1, 5, 6, 7)


def heading(panel: tuple[Any, ...]) -> str:
    return "{}, {}, against {}".format(*panel)


def save(results: Row, path: Path) -> None:
    """Write the self-contained HTML report."""
    rows, panels = grouped(finished(results["runs"]), PANEL), []
    for panel, summaries in grouped(results["summary"], PANEL).items():
        title = heading(panel)
        settings = {
            row["arm"]: {name: row[name] for name in ("scenario", "recipe", "evaluation")}
            for row in reversed(rows[panel])
        }
        panels.append(
            {
                "title": title,
                "arms": [(each["arm"], each["seeds"], _cells(each)) for each in summaries],
                "figure": html.image(figures.overview(rows[panel], summaries), title),
                "settings": json.dumps(dict(reversed(settings.items())), indent=1),
            }
        )
    versions = {str(row["versions"]): row["versions"] for row in finished(results["runs"])}
    page = html.render(
        "sweep.html",
        name=results["name"],
        findings=findings(results),
        failed=[row for row in results["runs"] if row["status"] == "failed"],
        panels=panels,
        titles=_TITLES,
        resamples=statistics.RESAMPLES,
        versions=versions.values(),
    )
    write_text(path, page)


def show(results: Row, console: Console) -> None:
    """Print the main columns. `Text` keeps rich from reading labels as markup."""
    styles = {"": "", "good": "green", "bad": "red"}
    for panel, summaries in grouped(results["summary"], PANEL).items():
        console.print(Text(heading(panel), "bold"), soft_wrap=True)
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for title in ("Arm", *(_TITLES[i].replace(" in ", " in\n") for i in _IN_TERMINAL)):
            table.add_column(title.replace(" steps", "\nsteps"), overflow="fold")
        for summary in summaries:
            first, *rest = (_cells(summary)[i] for i in _IN_TERMINAL)
            texts = (Text(cell.text, styles[cell.tone]) for cell in rest)
            table.add_row(Text(summary["arm"]), Text(f"{first.text} {first.aside}"), *texts)
        console.print(table)
        console.print()
    for finding in findings(results):
        console.print(Text(finding.text, styles[finding.tone]), soft_wrap=True)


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


def _cells(summary: Row) -> list[Cell]:
    """One for each of `_TITLES`."""
    cells = []
    for name, (_, factor, decimals) in _ESTIMATES.items():
        values = (summary[name + end] for end in ("", "_low", "_high"))
        text, *ends = (f"{factor * x:.{decimals}f}" for x in values if x is not None)
        cells.append(Cell(text, "[{}, {}]".format(*ends) if ends else ""))
    sizes = f"of {summary['episodes']:,} episodes", f"in {summary['training_steps']:,} steps"
    for name, size in zip(("entries", "training_entries"), sizes, strict=True):
        cells.append(Cell(f"{summary[name]:,}", size, "bad" if summary[name] else "good"))
    lapses = summary["training_uncertified_steps"]
    if summary["guaranteed_in_evaluation"]:
        lapses += summary["uncertified_steps"]
        return [*cells, Cell(f"{lapses:,}", tone="bad" if lapses else "")]
    if summary["guaranteed_in_training"]:
        return [*cells, Cell("all at test", f"{lapses:,} in training")]
    return [*cells, Cell("all")]
