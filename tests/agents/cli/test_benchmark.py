import json
import shutil
from pathlib import Path

import pytest

import hcwgym
from agents.sweep import benchmark, plan
from tests.agents.sweep.small import METHOD, SWEEP, TABLES, prepare, rows

pytestmark = pytest.mark.usefixtures("no_figures")


def test_the_tables_hold_each_run_and_their_summary(undisturbed):
    results, summary = (rows(undisturbed / "out" / name) for name in TABLES[:2])
    assert [(row["arm"], row["seed"], row["format_version"]) for row in results] == [
        (arm, seed, "1") for arm in ("shield", "shield_removed") for seed in "012"
    ]
    assert sorted((undisturbed / "calls").read_text().split()) == list("012")  # one training each
    shielded, removed = summary
    assert float(shielded["return"]) == pytest.approx(
        sum(float(r["return"]) for r in results[:3]) / 3
    )
    assert (shielded["entries"], shielded["uncertified_steps"]) == ("0", "0")
    assert (removed["entries"], removed["training_entries"]) == (
        "12",
        "0",
    )  # it leans on the shield


def test_labels_stay_text(cli, tmp_path, undisturbed):
    label = "=1+<i>$x^$[/b]"
    text = SWEEP.replace('"shield", "shield_removed"', f"'{label}'")
    sweep = prepare(tmp_path, f"name = '<script>é</script>'\n{text}[arm.'{label}']")
    shutil.copytree(undisturbed / "out", "out")
    code, out, _ = cli("benchmark", sweep, "--out", "out")
    assert not (tmp_path / "calls").exists()  # a new label is no new run
    assert (code, label in out) == (0, True)
    page = Path("out/report.html").read_text("utf-8")
    assert "&lt;script&gt;é" in page
    assert "<i>" not in page
    assert page.count("data:image/png") == 1
    for name in TABLES:
        assert rows(Path("out", name))[0]["arm"] == f"'{label}"


def test_a_table_that_no_run_uses_is_borne_only_by_a_finished_sweep(tmp_path, undisturbed):
    out, idle = shutil.copytree(undisturbed / "out", tmp_path / "out"), "[arm.penalty]\ndt = 2"
    found = benchmark(prepare(tmp_path, SWEEP + idle), out, progress=False)
    assert "No run uses this" in found["notes"][0]
    assert repr(found).startswith("<Sweep 'sweep': 6 of 6 runs are done.")
    assert len(repr(found)) < 500
    assert found["hcwgym"] == rows(out / "summary.csv")[0]["hcwgym"] == hcwgym.__version__
    with pytest.raises(ValueError, match="No run uses this"):
        benchmark(prepare(tmp_path, SWEEP.replace("seeds = 3", "seeds = 4") + idle), out)


def test_nothing_runs_after_a_mistake_and_no_folder_is_taken(cli, tmp_path, undisturbed):
    sweep = prepare(tmp_path, SWEEP + 'tasks = ["Transfer", "Inspekt"]')
    assert "tasks: Unknown task" in cli("benchmark", sweep).err
    prepare(tmp_path)
    assert "6 runs, from 3 trainings" in cli("benchmark", sweep, "--check").out
    assert "not a sweep's folder" in cli("benchmark", sweep, "--out", tmp_path).err
    assert "workers must be" in cli("benchmark", sweep, "--workers", 0).err
    assert "scheduler must be" in cli("benchmark", sweep, "--scheduler", " ").err
    assert not Path("results").exists()
    shutil.copytree(undisturbed / "out", "out")
    next(Path("out/runs").glob("*/evaluation.json")).write_text("{")
    assert "To run it again, delete" in cli("benchmark", sweep, "--out", "out").err
    Path("out/results.json").write_text('{"format": "hcwgym sweep", "version": 2}')
    assert "Upgrade" in cli("benchmark", sweep, "--out", "out").err
    assert not (tmp_path / "calls").exists()


def test_a_run_of_the_first_release_is_kept_until_what_it_imports_is_edited(
    cli, tmp_path, undisturbed
):
    sweep = prepare(tmp_path, SWEEP.replace("seeds = 3", "seeds = 1"))
    (tmp_path / "method.py").write_text("import sweep_extra" + METHOD)
    (tmp_path / "sweep_extra.py").write_text("X = 1")
    old = Path("out/runs", f"old-{plan.read(sweep).cells[0].job.keys.first}")
    shutil.copytree(next(undisturbed.glob("out/runs/*seed0*")), old)
    measured = json.loads((old / "evaluation.json").read_text())
    del measured["versions"]
    (old / "evaluation.json").write_text(json.dumps(measured))
    for text, calls in (("X = 1", False), ("X = 1", False), ("X = 2", True)):
        (tmp_path / "sweep_extra.py").write_text(text)
        assert "1 trainings, of which" in cli("benchmark", sweep, "--out", "out").err
        assert (tmp_path / "calls").exists() == calls


def test_fixed_policies_are_set_beside_another_sweeps_results(cli, tmp_path, undisturbed):
    from agents import Scenario, evaluate

    text = 'policies = "pd"\narms = ["cbf", "penalty"]\nseeds = [3]\nepisodes = 4\n'
    text += "max_episode_steps = 60"
    sweep = prepare(tmp_path, text)
    code, out, _ = cli("benchmark", sweep, "--reference", undisturbed / "out", "--json")
    found = json.loads(out)
    (own,), theirs = found["summary"], json.loads((undisturbed / "out/results.json").read_text())
    flown = evaluate(Scenario(max_episode_steps=60, filter="cbf", shield=None), "pd", 4, 3)
    assert (code, own["training_steps"], own["return"]) == (0, 0, flown.returns.mean())
    assert own["filter_interventions"] == flown.interventions.sum() > 0
    assert found["references"] == [row | {"reference": "sweep"} for row in theirs["summary"]]
    page = Path("results/sweep/report.html").read_text("utf-8")
    assert "method.py:learn, shield (reference)" in page
    assert "not like for like: it has max_episode_steps=50" in page
    assert not (tmp_path / "calls").exists()
    assert "no results at" in cli("benchmark", sweep, "--reference", "nowhere").err
