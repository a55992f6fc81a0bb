"""Programs, files and flights of the first release stay as they were. See `make_files.py`."""

import csv
import itertools
import json
import re
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stable_baselines3 import PPO

import shields
from agents import Scenario, evaluate, load_policy
from agents.attack import Case
from tests.agents.conftest import cli  # noqa: F401
from tests.release import recordings

FILES = Path(__file__).parent / "files"
INTERFACE = json.loads((FILES / "interface.json").read_bytes())
with np.load(FILES / "recorded.npz") as archive:
    RECORDED = dict(archive)
ANSWERS = RECORDED["answers"]


@pytest.fixture
def project(cli, tmp_path):  # noqa: F811
    """The `hcwgym` command, in a copy of a user's folder."""
    shutil.copytree(FILES / "project", tmp_path, dirs_exist_ok=True)
    yield cli
    sys.modules.pop("mine", None)


def read(path):
    return json.loads(Path(path).read_bytes())


def assert_holds(new, old, where=""):
    """Everything in the JSON `old` is in `new`, which may have more keys."""
    if isinstance(old, dict):
        assert new.keys() >= old.keys(), where
        for key in old:
            assert_holds(new[key], old[key], f"{where}/{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, f"{where}/{index}")
    else:
        assert new == (pytest.approx(old, rel=1e-4) if isinstance(old, float) else old), where


def assert_same_flight(found, name):
    for key, values in found.items():
        tolerance = 1e-6 if key == "observations" else 1e-9  # a last bit may differ by processor
        assert_allclose(values, RECORDED[name][key], tolerance, 1e-9, err_msg=f"{name}: {key}")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("game", recordings.GAMES)
def test_the_tasks_give_the_same_starts_observations_and_rewards(game):
    for task, autoreset in itertools.product(recordings.TASKS, (None, "next_step", "same_step")):
        assert_same_flight(recordings.flight(task, game, autoreset), f"{task}/{game}/{autoreset}")


@pytest.mark.parametrize("task", recordings.TASKS)
def test_an_episode_enters_succeeds_and_ends_at_the_same_steps(task):
    assert_same_flight(recordings.whole_episode(task), f"{task}/whole")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_default_shield_certifies_and_passes_all_that_it_did():
    new, old = recordings.decisions(), RECORDED["decisions"]
    for key in ("is_certified", "certified"):
        assert new[key][old[key]].all()
    assert not new["intervened"][~old["intervened"]].any()
    covered = old["certified"]
    assert_allclose(new["value"][covered], old["value"][covered], atol=0.5)
    same = np.isclose(new["control"], old["control"]).all(axis=1) & (new["mode"] == old["mode"])
    assert same[covered].mean() >= 0.99  # rounding may break a tie between two escapes


@pytest.mark.parametrize("task", recordings.TASKS)
def test_the_shipped_policies_score_the_same(task):
    assert_allclose(evaluate(Scenario(task), "trained", 3).returns, ANSWERS[task], rtol=1e-3)


def test_every_public_name_takes_the_same_arguments():
    names = recordings.public_names()
    for name, (by_position, by_name) in INTERFACE["names"].items():
        new_by_position, new_by_name = recordings.parameters(names[name])
        assert new_by_position[: len(by_position)] == by_position, name
        # These take their settings as **settings, and the program passes them.
        if name not in ("shields:Shield", "shields:ShieldWrapper", "shields:VectorShieldWrapper"):
            assert {*by_name} <= {*new_by_position, *new_by_name}, name


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_every_flag_remains(command, project):
    # Options are parsed before any is acted on, so the first unknown one is named.
    given = [word for flag in INTERFACE["flags"][command] for word in (flag, "1")]
    assert re.search(r"No such option\W+--never", project(command, *given, "--never").err)


def test_a_program_runs(project):
    runpy.run_path(str(FILES / "program.py"))


def test_a_value_grid_and_a_capture_set_open(project):
    states = recordings.encounters(20)[0]
    assert_allclose(shields.ValueGrid.load("grid.npz").value(states), ANSWERS["grid"], atol=1e-3)
    captured = shields.CaptureSet.load("capture.npz")
    near = np.array([-1000, 0, 0, 0]) + states / 30
    assert_allclose(captured.time_to_capture(near), ANSWERS["capture"], rtol=1e-6)
    assert_allclose(captured.times(), ANSWERS["times"])
    assert project("plot", "grid.npz", "--velocity", "5,0").code == 0


PICKLED = pytest.mark.skipif(np.__version__ < "2", reason="SB3 pickled these arrays with numpy 2")


@pytest.mark.parametrize(
    "path", ["run", "run/policy.npz", pytest.param("run/model.zip", marks=PICKLED)]
)
def test_a_run_folder_opens(path, project):
    policy = load_policy(path, "Inspect", Scenario().game)
    assert_allclose(policy(ANSWERS["observations"]), ANSWERS["actions"], atol=1e-5)


@PICKLED
def test_a_run_folder_brings_its_settings_and_its_model_opens_in_sb3(project):
    outcome = project("compare", "--policy", "run", "--episodes", 1, "--json")
    assert_holds(json.loads(outcome.out)["scenario"], read("run/run.json")["scenario"])
    actions = PPO.load("player2/model.zip").predict(ANSWERS["observations"])[0]
    assert actions.shape == (5, 2)


def test_a_learned_adversary_opens(project):
    returns = evaluate(Scenario(adversary="player2").unshielded(), "pd", 3).returns
    assert_allclose(returns, ANSWERS["player2"], rtol=1e-5)


def test_a_settings_file_gives_the_same_comparison(project):
    policies = "--policy run --policy pd --policy mine.py:act"
    command = f"compare --settings settings.toml {policies} --episodes 4 --csv new.csv --json"
    old = read("comparison.json")
    del old["hcwgym"], old["version"]
    assert_holds(json.loads(project(*command.split()).out), old)
    new_columns, old_columns = (
        next(csv.reader(Path(name).read_text("utf-8-sig").splitlines()))
        for name in ("new.csv", "comparison.csv")
    )
    assert {*old_columns} <= {*new_columns}


def test_an_attack_case_replays(project):
    outcome, old = project("attack", "--replay", "case.json", "--json"), read("replay.json")
    del old["version"]
    assert outcome.code == 1
    assert_holds(json.loads(outcome.out), old)
    assert Case.load("case.json").replay(shields.Shield(Scenario().game)).entries == 0


def test_a_finished_sweep_resumes_with_no_training(project):
    def stored():
        return {path: path.read_bytes() for path in Path("sweep/runs").glob("*/*")}

    before, old = stored(), read("sweep/results.json")
    outcome = project("benchmark", "sweep.toml", "--out", "sweep")
    assert outcome.code == 0, outcome.err
    assert stored() == before
    new = read("sweep/results.json")
    assert_holds(new["summary"], old["summary"])
    for row in old["runs"]:  # these name files by where they now are
        del row["scenario"], row["recipe"]
    assert_holds(new["runs"], old["runs"])
    assert Path("sweep/report.html").stat().st_size
    run = next(Path("sweep/runs").glob("Transfer-quick-*"))
    assert project("compare", "--policy", run, "--episodes", 1).code == 0
