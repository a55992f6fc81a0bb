"""A sweep's results: a row for each run, a summary over seeds, and their files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from agents.evaluation.spreadsheet import write_csv
from agents.learning import runs, wrappers
from agents.sweep import jobs, statistics
from agents.sweep.executors import Failure
from agents.sweep.plan import Cell, Sweep

FORMAT, VERSION, RECORD = "hcwgym sweep", 1, "results.json"
LABELS = ("task", "learner", "arm", "adversary")
# Over seeds, these get an interquartile mean. The counts are added up: trimming would hide one.
MEANS = ("return", "cost", "success", "delta_v", "intervention_rate", "training_cost")
COUNTS = (
    "episodes",
    "entries",
    "certified_entries",
    "uncertified_steps",
    "training_steps",
    "training_entries",
    "training_interventions",
    "training_uncertified_steps",
)

Row = dict[str, Any]


def collect(sweep: Sweep, places: dict[str, Path], failures: dict[str, Failure]) -> Row:
    """What `results.json` holds, from the run folders."""
    rows = [_row(cell, places[cell.job.key], failures.get(cell.job.key)) for cell in sweep.cells]
    return {
        "format": FORMAT,
        "version": VERSION,
        "name": sweep.name,
        "notes": sweep.notes,
        "summary": [_summary(group) for group in grouped(finished(rows), LABELS).values()],
        "runs": rows,
    }


def finished(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if row["status"] == "done"]


def grouped(rows: Iterable[Row], names: Iterable[str]) -> dict[tuple[Any, ...], list[Row]]:
    """The rows by their values under `names`, in order of appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[name] for name in names), []).append(row)
    return groups


def save(results: Row, folder: Path) -> None:
    """The JSON, and tidy CSV: of runs, of their summary, and of their curves."""
    runs.write_json(folder / RECORD, results)
    rows, mark = results["runs"], {"format_version": VERSION}
    estimates = [name + end for name in MEANS for end in ("", "_low", "_high")]
    measures = [*MEANS, "min_separation", *COUNTS]
    tables = {
        "results": (["seed", "status", *measures, "folder", "error"], rows),
        "summary": (["seeds", *estimates, "min_separation", *COUNTS], results["summary"]),
        "curves": (
            ["seed", *wrappers.COLUMNS],
            (row | point for row in finished(rows) for point in row["curve"]),
        ),
    }
    for name, (columns, lines) in tables.items():
        write_csv(folder / f"{name}.csv", [*LABELS, *columns, *mark], (x | mark for x in lines))


def planned(cell: Cell) -> Row:
    """A run's labels, and all that is needed to repeat it."""
    return {name: getattr(cell, name) for name in (*LABELS, "seed")} | {
        "scenario": cell.job.scenario.to_dict(),
        "recipe": cell.job.recipe.to_dict(),
        "evaluation": {"episodes": cell.job.episodes, "seed": cell.seed, "test": cell.test},
    }


def _row(cell: Cell, place: Path, failure: Failure | None) -> Row:
    row = planned(cell)
    if failure is not None:
        return row | {"status": "failed", "error": failure.message, "traceback": failure.details}
    if not place.exists():
        return row | {"status": "pending"}
    try:
        record = runs.read_record(place)
        measures = runs.read_json(place / jobs.RESULT, jobs.FORMAT, jobs.VERSION)[cell.test]
        last = record["curve"][-1]
    except (ValueError, LookupError, FileNotFoundError) as error:
        raise ValueError(f"{error} To run it again, delete {place}.") from None
    totals = {name.replace("total", "training"): last[name] for name in last if "total" in name}
    return {
        **row,
        "status": "done",
        **measures,
        "training_steps": last["steps"],
        **totals,
        "folder": f"{place.parent.name}/{place.name}",
        "versions": record["versions"],
        "curve": record["curve"],
    }


def _summary(rows: list[Row]) -> Row:
    summary = {name: rows[0][name] for name in LABELS} | {"seeds": len(rows)}
    for name in MEANS:
        values = [row[name] for row in rows]
        low, high = map(float, statistics.interval(values)) if len(rows) > 1 else (None, None)
        summary |= {name: float(statistics.iqm(values)), f"{name}_low": low, f"{name}_high": high}
    shield = rows[0]["scenario"]["shield"]
    in_training = shield is not None and shield["certify"]
    return {
        **summary,
        "min_separation": min(row["min_separation"] for row in rows),
        **{name: sum(row[name] for row in rows) for name in COUNTS},
        "guaranteed_in_training": in_training,
        "guaranteed_in_evaluation": in_training and rows[0]["evaluation"]["test"] == "shielded",
    }
