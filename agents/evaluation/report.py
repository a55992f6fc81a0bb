"""A comparison as one HTML page."""

import json
import os

from agents.evaluation import figures, html, tables
from agents.evaluation.arms import Trial, effect
from agents.evaluation.metrics import METRICS
from hcwgym.core.files import write_text


def save(trial: Trial, path: str | os.PathLike[str]) -> None:
    """Write the page atomically."""
    results, overrides = [], []
    for bare, *guarded in trial.groups():
        rows = [(tables.arm_name(bare), tables.results(bare))]
        for arm in guarded:
            changes = {
                METRICS[name].title: tables.Cell(*METRICS[name].cell(change, signed=True))
                for name, change in effect(bare, arm).items()
            }
            rows += [(tables.arm_name(arm), tables.results(arm)), ("difference", changes)]
        results.append((tables.group_name(trial, bare), rows))
        shown = [bare, *guarded] if trial.timed else guarded
        rows = [(tables.arm_name(arm), tables.overrides(trial, arm)) for arm in shown]
        overrides.append((tables.group_name(trial, bare), rows))
    page = html.render(
        "compare.html",
        scenario=trial.scenario,
        filtered=trial.timed,
        heading=tables.heading(trial),
        findings=tables.findings(trial),
        titles=tables.titles,
        results=results,
        overrides=overrides,
        worst=list(tables.worst(trial).items()),
        drawn=len(trial.arms[0].episodes.trajectories),
        figure=html.image(
            figures.overview(trial),
            "Trajectories over the keep-out and a BRT slice, and separation over time",
        ),
        data=json.dumps(trial.to_dict(), indent=2, ensure_ascii=False),
    )
    write_text(path, page)
