"""A comparison as one HTML page."""

import json
import os

from agents.evaluation import figures, html, tables
from agents.evaluation.comparison import Comparison, effect
from agents.evaluation.metrics import METRICS
from hcwgym.core.files import write_text


def save(comparison: Comparison, path: str | os.PathLike[str]) -> None:
    """Write the page atomically."""
    groups = []
    for pair in comparison.pairs():
        rows = {tables.arm_name(comparison, arm): tables.cells(arm) for arm in pair}
        changes = {
            METRICS[name].title: tables.Cell(*METRICS[name].cell(change, signed=True))
            for name, change in effect(*pair).items()
        }
        rows["difference"] = [changes.get(title, tables.Cell("")) for title in tables.TITLES]
        groups.append((pair[0].policy, rows))
    page = html.render(
        "compare.html",
        scenario=comparison.scenario,
        heading=tables.heading(comparison),
        findings=tables.findings(comparison),
        titles=tables.TITLES,
        groups=groups,
        drawn=len(comparison.arms[0].episodes.trajectories),
        figure=html.image(
            figures.overview(comparison),
            "Trajectories over the keep-out and a BRT slice, and separation over time",
        ),
        data=json.dumps(comparison.to_dict(), indent=2, ensure_ascii=False),
    )
    write_text(path, page)
