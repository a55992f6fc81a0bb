"""A comparison in words and cells, for the terminal and the HTML report alike."""

import io
import math
from typing import Any, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from agents.evaluation.comparison import Arm, Comparison
from agents.evaluation.metrics import METRICS
from agents.scenario import Scenario, flatten

TITLES = (*(metric.title for metric in METRICS.values()), "Closest of all (m)", "Uncertified steps")
_STYLES = {"good": "green", "bad": "bold red", "": ""}


class Cell(NamedTuple):
    """A figure, what qualifies it, and whether it is "good" or "bad" news."""

    text: str
    aside: str = ""
    tone: str = ""


def arm_name(comparison: Comparison, arm: Arm) -> str:
    """The grid switch must not pass for the shield."""
    if not arm.shielded:
        return "unshielded"
    return "shielded" if _certifies(comparison) else "grid switch (unsafe)"


def cells(arm: Arm) -> list[Cell]:
    """One cell for each of `TITLES`."""
    counts = arm.counts()
    row = {name: Cell(*METRICS[name].cell(found)) for name, found in arm.estimates().items()}
    row["entry_rate"] = row["entry_rate"]._replace(tone="bad" if counts["entries"] else "good")
    # Rounded down, so that a slight entry cannot read as the keep-out's radius.
    closest = Cell(f"{math.floor(100 * counts['min_separation']) / 100:.2f}")
    lapses = counts["uncertified_steps"]
    uncertified = Cell(f"{lapses:,}", f"of {counts['steps']:,}", "bad" if lapses else "")
    if not arm.shielded:
        row["intervention_rate"], uncertified = Cell("none"), Cell("all")
    return [*row.values(), closest, uncertified]


def heading(comparison: Comparison) -> str:
    """The task, Player 2, the size, and each other setting that is not at its default."""
    settings, defaults = (_flat(each) for each in (comparison.scenario, Scenario()))
    task, adversary = settings.pop("task"), settings.pop("adversary")
    changed = [
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in settings.items()
        if value != defaults[name]
    ]
    count = len(comparison.arms[0].episodes)
    size = f"{count:,} episode{'s' * (count != 1)}"
    return ", ".join([f"{task}, adversary {adversary}", size, f"seed {comparison.seed}", *changed])


def findings(comparison: Comparison) -> list[Cell]:
    """For each policy, a sentence on its entries, and one on whatever was outside the guarantee."""
    found = []
    for bare, guarded in comparison.pairs():
        counts, name = guarded.counts(), bare.policy
        guard = "the shield" if _certifies(comparison) else "the grid switch"
        entries = (
            f"{name} entered the keep-out in {bare.counts()['entries']:,} of "
            f"{len(bare.episodes):,} episodes unshielded, "
            f"and in {counts['entries']:,} with {guard}."
        )
        found.append(Cell(entries, tone="bad" if counts["entries"] else "good"))
        if counts["uncertified_steps"] and _certifies(comparison):
            outside = (
                f"{name} flew {counts['uncertified_steps']:,} shielded steps uncertified, in "
                f"{counts['uncertified_episodes']:,} episodes. The guarantee does not cover those."
            )
            found.append(Cell(outside, tone="bad"))
        if counts["certified_entries"]:
            broken = (
                f"{name} entered on a certified step in {counts['certified_entries']:,} episodes. "
                "That is a bug in hcwgym: please report it with these settings."
            )
            found.append(Cell(broken, tone="bad"))
    return found


def show(comparison: Comparison, console: Console) -> None:
    """Print one table for each policy. `Text` keeps rich from reading labels as markup."""
    console.print(Text(heading(comparison), "bold"), soft_wrap=True)
    console.print(Text("Means over episodes, with 95% confidence intervals.", "dim"))
    for pair in comparison.pairs():
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        table.add_column(Text(pair[0].policy), overflow="fold", min_width=22)
        for arm in pair:
            table.add_column(arm_name(comparison, arm), overflow="fold", min_width=23)
        for title, *row in zip(TITLES, *map(cells, pair), strict=True):
            texts = (Text.assemble((c.text, _STYLES[c.tone]), " ", (c.aside, "dim")) for c in row)
            table.add_row(title, *texts)
        console.print()
        console.print(table, crop=False)
    console.print()
    for finding in findings(comparison):
        console.print(Text(finding.text, _STYLES[finding.tone]), soft_wrap=True)


def as_text(comparison: Comparison) -> str:
    """What `show` prints, without colour."""
    text = io.StringIO()
    show(comparison, Console(file=text, width=100, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _certifies(comparison: Comparison) -> bool:
    shield = comparison.scenario.shield
    return shield is not None and shield.certify


def _flat(scenario: Scenario) -> dict[str, Any]:
    return flatten(scenario.to_dict())
