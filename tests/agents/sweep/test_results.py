"""The shipped results: their page says what their seeds say, and their figure can be read."""

import json
import re
from pathlib import Path

import pytest
from matplotlib.text import Text

from agents import Scenario
from agents.sweep import figures, plan, references, results
from benchmarks import filters, trained_filters

ROOT = Path(__file__).parents[3]
TASKS = "Traffic", "Survey", "Avoid", "Transfer", "Inspect"
PARTS = ["planner", *(folder + task.lower() for folder in ("", "filters/") for task in TASKS)]


def test_the_shipped_results_open_as_one_folder():
    assert {row["task"] for row in references.read([ROOT / "sweeps/results"])} == {*TASKS}


@pytest.mark.parametrize("part", PARTS)
def test_the_shipped_results_are_those_of_their_sweep(part):
    rows = references.read([ROOT / f"sweeps/results/{part.replace('/', '-')}.json"])
    assert not any(row["entries"] for row in rows if row["arm"] in ("shield", "penalised"))
    labels = "task", "learner", "arm", "adversary", "seed"
    flown = {tuple(row[label] for label in labels): row["scenario"] for row in rows}
    cells = plan.read(ROOT / f"sweeps/{part}.toml").cells
    assert flown.keys() == {cell[:5] for cell in cells}
    for cell in cells:
        assert Scenario().updated(flown[cell[:5]]) == cell.job.scenario


@pytest.mark.parametrize("task", TASKS)
def test_each_rival_filter_has_the_safest_of_its_trials_on_another_seed(task):
    record = json.loads(trained_filters.RESULTS.read_bytes())[task.lower()]
    for cell in plan.read(trained_filters.SWEEPS[task.lower()]).cells:
        scenario, trials = cell.job.scenario, record[cell.arm]
        tried = filters.trials(cell.arm, scenario.game, trained_filters.TRIALS)
        assert [trial["settings"] for trial in trials] == tried
        own = scenario.filter_settings if scenario.filter else {"margin": scenario.shield.margin}
        assert (own or {}) == trained_filters.best(trials)
        assert trials[tried.index(own or {})]["entries"] == min(x["entries"] for x in trials)
        assert cell.seed != filters.TUNING_SEED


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
