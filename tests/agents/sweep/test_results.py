"""The shipped results: their page says what their seeds say, and their figure can be read."""

import re
from pathlib import Path

import pytest
from matplotlib.text import Text

from agents.sweep import figures, references, results

ROOT = Path(__file__).parents[3]


def test_each_published_interval_follows_from_the_shipped_seeds():
    summaries = results.summarised(references.read([ROOT / "sweeps/results"]))
    shipped = {(row["task"], row["learner"], row["arm"]): row for row in summaries}
    page, checked = (ROOT / "docs/results.md").read_text("utf-8"), 0
    row = r"^\|(?: `(\w+)`[^|]*| )\| `(\w+)` \| ([\d.]+) \[([\d.]+), ([\d.]+)\]"
    for task, part in re.findall(r"^## (\w+)\n(.*?)(?=^## )", page, re.MULTILINE | re.DOTALL):
        learner = None
        for named, arm, *numbers in re.findall(row, part, re.MULTILINE):
            learner, rounding = named or learner, 0.51 * 10 ** -len(numbers[0].split(".")[1])
            found = [shipped[task, learner, arm][key] for key in results.columns("return")]
            assert found == pytest.approx([*map(float, numbers)], abs=rounding)
            checked += 1
    assert checked == len(re.findall(r"\d \[[\d.]+, [\d.]+\]", page)) > 60


def test_the_long_labels_of_references_leave_every_heading_whole():
    shipped = references.read([ROOT / "sweeps/results"])
    rows = [row for row in shipped if row["task"] == "Transfer"]
    (figure,) = figures.overviews(rows, results.summarised(rows))
    figure.draw_without_rendering()
    headings = [
        text.get_window_extent()
        for text in figure.findobj(Text)
        if " in training" in text.get_text() or " in evaluation" in text.get_text()
    ]
    labels = [text.get_window_extent() for text in figure.axes[4].get_yticklabels()]
    assert len(headings) == 6
    for box in headings + labels:
        assert box.x1 <= figure.bbox.x1
        assert box.count_overlaps(headings + labels) == 1
