"""A comparison in words and cells, for the terminal and the HTML report alike."""

import math
from collections.abc import Iterator

from .arms import METRICS, Arm, Trial, effect
from .display import Cell, Cells, Table, counted, estimated, for_readers
from .statistics import Estimate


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


def metrics(found: dict[str, Estimate], signed: bool = False) -> Cells:
    return {METRICS[x].title: estimated(found[x], METRICS[x].is_share, signed) for x in found}


def results(arm: Arm) -> Cells:
    """How the task went, and how safely."""
    counts = arm.counts()
    cells, entered = metrics(arm.estimates()), METRICS["entry_rate"].title
    cells[entered] = cells[entered]._replace(tone="bad" if counts["entries"] else "good")
    if arm.filter is None:
        cells[METRICS["intervention_rate"].title] = Cell("none")
    cells |= {f"Final {name}": estimated(score) for name, score in arm.scores().items()}
    cells |= {f"Broke {x}": counted(n, judged=True) for x, n in counts.get("broken", {}).items()}
    if "empty_tanks" in counts:
        cells["Empty tanks"] = counted(counts["empty_tanks"])
    if "least_safe_for" in counts:
        cells["Least safe for (s)"] = counted(math.floor(counts["least_safe_for"]))
    # Rounded down, so that a slight entry cannot read as the keep-out's radius.
    cells["Closest of all (m)"] = Cell(f"{math.floor(100 * counts['min_separation']) / 100:.2f}")
    lapses = counts["uncertified_steps"]
    uncertified = Cell(f"{lapses:,}", f"of {counts['steps']:,}", "bad" if lapses else "")
    return cells | {"Uncertified steps": uncertified if arm.shielded else Cell("all")}


def overrides(trial: Trial, arm: Arm) -> Cells:
    """What the arm's filter did. The bare env has only a time."""
    counts, cells = arm.counts(), {}
    if arm.filter is not None:
        whose = "(filter {filter_interventions:,}, shield {shield_interventions:,})".format(
            **counts
        )
        cells["Overrides"] = counted(counts["interventions"], whose * arm.has_shield_behind)
        for title, name in (("Mean correction", "correction"), ("Needless", "needless_rate")):
            cells[title] = estimated([counts[name]], share=True)
        cells["Switches an episode"] = Cell(f"{counts['switches']:.1f}")
        if arm.has_shield_behind or not arm.shielded:
            cells["Infeasible steps"] = counted(counts["infeasible_steps"])
        if counts["solver_failures"]:
            cells["Solver failures"] = counted(counts["solver_failures"], judged=True)
    if trial.timed:
        cells["Time a step (µs)"] = Cell(f"{1e6 * arm.episodes.seconds_per_step:,.1f}")
    return cells


def worst(trial: Trial) -> list[Table]:
    """By policy, each arm's worst over the adversaries. Empty if there is only one."""
    found: dict[str, list[tuple[str, Cells]]] = {}
    for poorest, unsafest in trial.worst() if len(trial.adversaries) > 1 else ():
        least, entries = results(poorest)["Return"].text, unsafest.counts()["entries"]
        cells = {
            "Least return": Cell(least, poorest.adversary),
            "Most entries": counted(entries, unsafest.adversary * (entries > 0), judged=True),
        }
        found.setdefault(poorest.policy, []).append((arm_name(poorest), cells))
    return [Table(f"{policy}, at worst", rows) for policy, rows in found.items()]


def heading(trial: Trial) -> str:
    """The task, Player 2, the size, and each other setting that is not the task's own."""
    changes = trial.scenario.changes()
    if changes.get("constraints"):
        changes["constraints"] = " and ".join(x.name for x in trial.scenario.game.constraints)
    changed = [
        f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in changes.items()
        if name not in ("adversary", "filter", "shield")
    ]
    count, rivals = len(trial.arms[0].episodes), [*map(for_readers, trial.adversaries)]
    size = f"{count:,} episode{'s' * (count != 1)}"
    against = f"adversar{'y' if len(rivals) == 1 else 'ies'} {' and '.join(rivals)}"
    return ", ".join(
        [for_readers(trial.scenario.task), against, size, f"seed {trial.seed}", *changed]
    )


def findings(trial: Trial) -> list[Cell]:
    """For each group, a sentence on its entries, and one on whatever was outside the guarantee."""
    found = []
    deed = "broke a constraint" if trial.scenario.game.constraints else "entered the keep-out"
    for bare, *guarded in trial.groups():
        name, entries = group_name(trial, bare), [arm.counts()["entries"] for arm in guarded]
        *others, last = (
            f"in {count:,} with {_in_words(arm)}"
            for arm, count in zip(guarded, entries, strict=True)
        )
        text = (
            f"{name} {deed} in {bare.counts()['entries']:,} of "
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
                    f"{name} had an entry on a certified step in {counts['certified_entries']:,} "
                    "episodes. That is a bug in hcwgym: please report it with these settings."
                )
                found.append(Cell(broken, tone="bad"))
    return found


def for_terminal(trial: Trial) -> Iterator[Table | Cell]:
    """A table for each group, with a column for each arm."""
    yield Cell(heading(trial), tone="title")
    yield Cell("Means over episodes, with 95% confidence intervals.\n", tone="note")
    for arms in trial.groups():
        rows = [
            (arm_name(x), results(x) | (overrides(trial, x) if trial.timed else {})) for x in arms
        ]
        yield Table(group_name(trial, arms[0]), rows).turned()
    yield from (table.turned() for table in worst(trial))
    yield from findings(trial)


def for_page(trial: Trial) -> dict[str, list[Table]]:
    """The report's tables, by their part of it."""
    found: dict[str, list[Table]] = {"results": [], "overrides": [], "worst": worst(trial)}
    for bare, *guarded in trial.groups():
        name, rows = group_name(trial, bare), [(arm_name(bare), results(bare))]
        for arm in guarded:
            rows += [
                (arm_name(arm), results(arm)),
                ("difference", metrics(effect(bare, arm), True)),
            ]
        shown = [bare, *guarded] if trial.timed else guarded
        found["results"].append(Table(name, rows))
        found["overrides"].append(Table(name, [(arm_name(x), overrides(trial, x)) for x in shown]))
    return found


def _in_words(arm: Arm) -> str:
    name = arm_name(arm)
    return {"shielded": "the shield", "grid switch (unsafe)": "the grid switch"}.get(name, name)
