"""A comparison in words and cells, for the terminal and the HTML report alike."""

import io
import math
from typing import NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from agents.evaluation.arms import Arm, Trial
from agents.evaluation.metrics import METRICS, Metric, percent

STYLES = {"good": "green", "bad": "bold red", "": ""}
_TITLE_WIDTH, _ARM_WIDTH = 22, 23


class Cell(NamedTuple):
    """A figure, what qualifies it, and whether it is "good" or "bad" news."""

    text: str
    aside: str = ""
    tone: str = ""


Cells = dict[str, Cell]  # by their titles


def arm_name(arm: Arm) -> str:
    """The grid switch must not pass for the shield."""
    if arm.filter is None:
        return "unshielded"
    if arm.has_shield_behind:
        return f"{arm.filter} + {'shield' if arm.guaranteed else 'grid switch (unsafe)'}"
    if not arm.shielded or arm.filter not in ("shield", "grid_switch"):
        return arm.filter
    return "shielded" if arm.guaranteed else "grid switch (unsafe)"


def group_name(trial: Trial, arm: Arm) -> str:
    """The policy, and the adversary if there are several."""
    return arm.policy + f" against {arm.adversary}" * (len(trial.adversaries) > 1)


def results(arm: Arm) -> Cells:
    """How the task went, and how safely."""
    counts = arm.counts()
    row = {name: Cell(*METRICS[name].cell(found)) for name, found in arm.estimates().items()}
    row["entry_rate"] = row["entry_rate"]._replace(tone="bad" if counts["entries"] else "good")
    if arm.filter is None:
        row["intervention_rate"] = Cell("none")
    cells = {METRICS[name].title: cell for name, cell in row.items()}
    for name, score in arm.scores().items():
        cells[f"Final {name}"] = Cell(*Metric(name, name).cell(score))
    # Rounded down, so that a slight entry cannot read as the keep-out's radius.
    cells["Closest of all (m)"] = Cell(f"{math.floor(100 * counts['min_separation']) / 100:.2f}")
    lapses = counts["uncertified_steps"]
    uncertified = Cell(f"{lapses:,}", f"of {counts['steps']:,}", "bad" if lapses else "")
    return cells | {"Uncertified steps": uncertified if arm.shielded else Cell("all")}


def overrides(trial: Trial, arm: Arm) -> Cells:
    """What the arm's filter did. The bare env has only a time."""
    counts, cells = arm.counts(), {}
    if arm.filter is not None:
        whose = "filter {filter_interventions:,}, shield {shield_interventions:,}".format(**counts)
        cells["Overrides"] = Cell(f"{counts['interventions']:,}", whose * arm.has_shield_behind)
        for title, name in (("Mean correction", "correction"), ("Needless", "needless_rate")):
            cells[title] = Cell("n/a" if counts[name] is None else f"{percent(counts[name])}%")
        cells["Switches an episode"] = Cell(f"{counts['switches']:.1f}")
        if arm.has_shield_behind or not arm.shielded:
            cells["Infeasible steps"] = Cell(f"{counts['infeasible_steps']:,}")
    if trial.timed:
        cells["Time a step (µs)"] = Cell(f"{1e6 * arm.episodes.seconds_per_step:,.1f}")
    return cells


def worst(trial: Trial) -> dict[str, list[tuple[str, Cells]]]:
    """By policy, each arm's worst over the adversaries. Empty if there is only one."""
    found: dict[str, list[tuple[str, Cells]]] = {}
    for poorest, unsafest in trial.worst() if len(trial.adversaries) > 1 else ():
        least, entries = results(poorest)["Return"].text, unsafest.counts()["entries"]
        cells = {
            "Least return": Cell(least, poorest.adversary),
            "Most entries": Cell(
                f"{entries:,}", unsafest.adversary * (entries > 0), "bad" if entries else "good"
            ),
        }
        found.setdefault(poorest.policy, []).append((arm_name(poorest), cells))
    return found


def heading(trial: Trial) -> str:
    """The task, Player 2, the size, and each other setting that is not the task's own."""
    changed = [
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in trial.scenario.changes().items()
        if name not in ("adversary", "filter", "shield")
    ]
    count, rivals = len(trial.arms[0].episodes), trial.adversaries
    size = f"{count:,} episode{'s' * (count != 1)}"
    against = f"adversar{'y' if len(rivals) == 1 else 'ies'} {' and '.join(rivals)}"
    return ", ".join([trial.scenario.task, against, size, f"seed {trial.seed}", *changed])


def findings(trial: Trial) -> list[Cell]:
    """For each group, a sentence on its entries, and one on whatever was outside the guarantee."""
    found = []
    for bare, *guarded in trial.groups():
        name, entries = group_name(trial, bare), [arm.counts()["entries"] for arm in guarded]
        *others, last = (
            f"in {count:,} with {_in_words(arm)}"
            for arm, count in zip(guarded, entries, strict=True)
        )
        text = (
            f"{name} entered the keep-out in {bare.counts()['entries']:,} of "
            f"{len(bare.episodes):,} episodes unshielded, {', '.join([*others, f'and {last}'])}."
        )
        found.append(Cell(text, tone="bad" if all(entries) else "" if any(entries) else "good"))
        for counts in (arm.counts() for arm in guarded if arm.guaranteed):
            if counts["uncertified_steps"]:
                outside = (
                    f"{name} flew {counts['uncertified_steps']:,} shielded steps uncertified, in "
                    f"{counts['uncertified_episodes']:,} episodes. "
                    "The guarantee does not cover those."
                )
                found.append(Cell(outside, tone="bad"))
            if counts["certified_entries"]:
                broken = (
                    f"{name} entered on a certified step in {counts['certified_entries']:,} "
                    "episodes. That is a bug in hcwgym: please report it with these settings."
                )
                found.append(Cell(broken, tone="bad"))
    return found


def show(trial: Trial, console: Console) -> None:
    """Print tables for each group. `Text` keeps rich from reading labels as markup."""
    console.print(Text(heading(trial), "bold"), soft_wrap=True)
    console.print(Text("Means over episodes, with 95% confidence intervals.", "dim"))
    for arms in trial.groups():
        columns = [
            (arm_name(arm), results(arm) | (overrides(trial, arm) if trial.timed else {}))
            for arm in arms
        ]
        _print(console, group_name(trial, arms[0]), columns)
    for policy, columns in worst(trial).items():
        _print(console, f"{policy}, at worst", columns)
    console.print()
    for finding in findings(trial):
        console.print(Text(finding.text, STYLES[finding.tone]), soft_wrap=True)


def as_text(trial: Trial) -> str:
    """What `show` prints, without colour."""
    text = io.StringIO()
    show(trial, Console(file=text, width=100, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def titles(columns: list[tuple[str, Cells]]) -> list[str]:
    """Every title, in the order of the arm that has most."""
    fullest_first = sorted((cells for _, cells in columns), key=len, reverse=True)
    return list(dict.fromkeys(title for cells in fullest_first for title in cells))


def _print(console: Console, name: str, columns: list[tuple[str, Cells]]) -> None:
    """A column for each arm, in as many tables as the width needs."""
    fit = max((console.width - _TITLE_WIDTH) // (_ARM_WIDTH + 3), 2)
    for first in range(0, len(columns), fit):
        part = columns[first : first + fit]
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        table.add_column(Text(name), overflow="fold", min_width=_TITLE_WIDTH)
        for arm, _ in part:
            table.add_column(Text(arm), overflow="fold", min_width=_ARM_WIDTH)
        for title in titles(part):
            row = (cells.get(title, Cell("")) for _, cells in part)
            texts = (Text.assemble((c.text, STYLES[c.tone]), " ", (c.aside, "dim")) for c in row)
            table.add_row(Text(title), *texts)
        console.print()
        console.print(table, crop=False)


def _in_words(arm: Arm) -> str:
    name = arm_name(arm)
    return {"shielded": "the shield", "grid switch (unsafe)": "the grid switch"}.get(name, name)
