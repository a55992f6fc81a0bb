import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from agents import Scenario, evaluate
from agents.suite import Board, board, merge, protocol, score
from agents.suite.aggregate import aggregate, keys
from agents.suite.scoring import Method
from benchmarks import rivals
from benchmarks import suite as leaderboard

ROOT = Path(__file__).parents[3]
MEANS = np.array([20, 45, 50, 60, 80, 97.0])[:, None]


def test_the_aggregates_of_a_known_table():
    found = aggregate([[0, 10, 20, 30], [40, 50, 60, 70], [80, 90, 130, 140]])
    centres = [found[name] for name in ("mean", "iqm", "median", "optimality_gap")]
    assert centres == pytest.approx([60, 55, 55, 550 / 12])


def test_one_task_has_students_interval():
    scores = [40.0, 52, 47, 61, 55]
    expected = stats.ttest_1samp(scores, 0).confidence_interval()
    assert (aggregate([scores])["low"], aggregate([scores])["high"]) == pytest.approx(expected)


SPREADS = {
    "even": lambda rng, size: 8 * rng.normal(size=size),
    "one noisy task": lambda rng, size: (1 + 14 * (MEANS == 50)) * rng.normal(size=size),
    "skewed": lambda rng, size: 8 * rng.exponential(size=size),
    "some seeds fail": lambda rng, size: (
        4 * rng.normal(size=size) - MEANS * (rng.random(size) < 0.15)
    ),
}


@pytest.mark.parametrize("kind", SPREADS)
@pytest.mark.parametrize(
    ("trials", "least"), [(200, 0.89), pytest.param(3000, 0.93, marks=pytest.mark.slow)]
)
def test_the_intervals_cover_the_truth_with_five_seeds(kind, trials, least):
    rng = np.random.default_rng(0)
    endless = MEANS + SPREADS[kind](rng, (6, 50_000))
    truths = {
        "mean": endless.mean(),
        "iqm": stats.trim_mean(endless.ravel(), 0.25),
        "median": np.median(endless.mean(axis=1)),
        "optimality_gap": (100 - endless.clip(max=100)).mean(),
    }
    found = [aggregate(MEANS + each) for each in SPREADS[kind](rng, (trials, 6, 5))]
    for name, truth in truths.items():
        _, low, high = keys(name)
        covered = np.mean([each[low] <= truth <= each[high] for each in found])
        assert covered >= least, name


def test_an_entry_scores_zero_and_sparing_oneself_the_hard_episodes_gains_nothing():
    coast = np.array([[100.0, 300.0]] * 3)  # one real conjunction, and one false alarm
    reference = protocol.Reference(coast, best=290.0, method="")
    returns = [[280, 300], [300, 300], [50, 300]]
    entered = [[False, False], [True, False], [False, False]]
    assert reference.scores(returns, entered).tolist() == [100, 0, 0]


def test_the_shipped_results_are_of_this_suite_and_the_page_is_theirs():
    results = {each["name"]: each for each in merge().results}
    for result in results.values():
        assert protocol.marks().items() <= result.items()
        assert result["tasks"] == [*protocol.TASKS]
    for game, reference in protocol.references().items():
        scores = results[f"{reference.method}, shield"]["games"][game]["scores"]
        assert np.mean(scores) == pytest.approx(100, abs=0.01)
    assert 20 < results["classical, shield"]["score"]["mean"] < 85
    assert (ROOT / "docs/leaderboard.md").read_text("utf-8") == leaderboard.page()


@pytest.mark.parametrize("name", rivals.TRIALS)
def test_each_shipped_rival_is_the_best_of_its_trials_on_another_seed(name):
    trials = json.loads(rivals.RESULTS.read_bytes())[name]
    assert [*trials] == [each.describe()["command"] for each in rivals.TRIALS[name]]
    shipped = trials[merge(board.SHIPPED / f"{name}.json").results[0]["command"]]
    assert sum(shipped.values()) == pytest.approx(max(sum(x.values()) for x in trials.values()))
    assert rivals.SEED not in protocol.SEEDS


@pytest.mark.parametrize(
    "task", [pytest.param(x, marks=[pytest.mark.slow] * (x != "traffic")) for x in protocol.TASKS]
)
def test_coasting_still_returns_what_was_frozen(task):
    """If this fails, a task or the shield has changed enough to need a new suite version."""
    reference = protocol.references()[task]
    scenario = Scenario().updated(protocol.TASKS[task].settings)
    returns = evaluate(scenario, "coast", protocol.EPISODES, protocol.SEEDS[0]).returns
    span = reference.best - reference.coast.mean()
    assert returns.mean() == pytest.approx(reference.coast[0].mean(), abs=0.05 * span)


def test_a_score_is_what_its_definition_gives_and_it_resumes(cli):
    scenario = Scenario().updated(protocol.TASKS["traffic"].settings)
    size = scenario.env().observation_space.shape[0]  # in the unseen games too
    Path("traffic.py").write_text(f"def act(o):\n  assert len(o) == {size}\n  return [0.02, 0]")
    flags = "--policy {task}.py:act --task Traffic --workers 1 --out mine --json"
    command = "suite", *flags.split()
    code, out, err = cli(*command)
    assert code == 0, err
    found, reference = json.loads(out), protocol.references()["traffic"]
    assert not [game for game in found["games"].values() if "refused" in game]
    for name, test in (("traffic", scenario), ("traffic/removed", scenario.bare())):
        flown = evaluate(test, "traffic.py:act", protocol.EPISODES, protocol.SEEDS[2])
        gains = (flown.returns - reference.coast[2]) * ~flown.entered
        expected = max(100 * gains.mean() / (reference.best - reference.coast.mean()), 0)
        assert found["games"][name]["scores"][2] == pytest.approx(expected, abs=1e-3)
    assert found["score"]["mean"] == pytest.approx(np.mean(found["games"]["traffic"]["scores"]))
    assert found["entries"] == 0 < found["without_filter"]["entries"]
    assert found == json.loads(Path("mine/score.json").read_text())
    again = cli(*command)
    assert (again.out, "5 are finished already" in again.err) == (out, True)
    assert "on traffic only" in cli("suite", "mine", "--leaderboard").out


@pytest.mark.slow
def test_a_learner_from_a_notebook_trains_under_a_rival_filter(tmp_path):
    def learn(envs, steps, seed):
        envs.reset(seed=seed)
        for _ in range(steps // envs.num_envs):
            envs.step(envs.action_space.sample())
        return lambda observation: [1.0, 0.0]

    options = {"tasks": "traffic", "out": tmp_path, "workers": 1, "progress": False}
    (found,) = score(learner=learn, filter="cbf(gain=0.5)", steps=2000, **options).results
    assert (found["track"], found["training_steps"]) == ("2,000 steps", 10_000)
    assert found["intervention_rate"] > 0
    assert found["uncertified_steps"] > 0


@pytest.mark.slow
def test_on_dask_a_policy_gets_its_score_of_the_leaderboard(tmp_path):
    import distributed

    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **settings) as cluster:
        found = score(
            "classical", tasks="survey", out=tmp_path, scheduler=cluster.scheduler_address
        )
    shipped = merge(board.SHIPPED / "classical.json").results[0]["games"]["survey"]
    assert found.results[0]["games"]["survey"]["scores"] == pytest.approx(
        shipped["scores"], abs=0.1
    )


def test_a_scripts_functions_are_named_plainly():
    script = {"__name__": "__main__"}
    exec("def act(obs): pass\ndef dock(obs): pass\ndef make(game): pass", script)
    method = Method({"traffic": script["act"], "dock": script["dock"]}, filter=script["make"])
    assert method.describe()["name"] == "act dock, make"


@pytest.mark.slow
def test_a_task_that_a_policy_cannot_fly_scores_zero_and_a_failed_run_gives_no_score(cli):
    found = score({"traffic": "classical"}, tasks=["traffic", "avoid"], workers=1, out="part")
    games = found.results[0]["games"]
    assert found.score["mean"] == pytest.approx(np.mean(games["traffic"]["scores"]) / 2)
    assert "is not flown on avoid, and scores 0" in str(found)
    Path("bad.py").write_text("def learn(envs, steps, seed): raise KeyError('gain')")
    code, out, err = cli("suite", "--learner", "bad.py:learn", "--task", "traffic", "--out", "bad")
    assert (code, out, "5 runs failed" in err) == (1, "", True)
    assert not Path("bad/score.json").exists()


@pytest.mark.parametrize("given", [{"tasks": []}, {"tasks": iter(())}, {"policy": {}}])
def test_an_empty_choice_of_tasks_does_not_mean_all(given, tmp_path):
    with pytest.raises(ValueError, match="no task to score"):
        score(**{"policy": "coast"} | given, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_built_in_filters_refusal_names_no_file_of_this_machine():
    with pytest.raises(ValueError, match=r"^The filter cbf: A barrier .* plan for a tank\.$"):
        score("coast", filter="cbf", tasks="fuel")


def test_in_the_figure_no_result_hides_another_and_entries_keep_their_place():
    results = merge().results
    (axes,) = merge().figure().axes
    places = sorted(bar.lines[0].get_xdata()[0] for bar in axes.containers)
    shares = sorted(100 * x["entries"] / x["episodes"] for x in results if x["entries"])
    clean = places[: -len(shares)]
    assert places[-len(shares) :] == pytest.approx(shares)
    assert len(set(clean)) == len(results) - len(shares) > 1
    assert max(clean) < 0


def test_users_results_merge_into_one_table_and_other_versions_are_refused(cli):
    ours = json.loads((board.SHIPPED / "classical.json").read_text())
    name = "[50% _of_ <b>&[x]$^"
    Path("theirs.json").write_text(json.dumps(ours | {"name": name, "score": {"mean": 1e3}}))
    files = "theirs.json", board.SHIPPED / "coast.json", "theirs.json"
    code, out, _ = cli("suite", *files, "--json", "--latex", "a.tex", "--figure", "a.svg")
    found = json.loads(out)
    assert (code, found["score"], len(found["others"])) == (0, pytest.approx(ours["score"]), 1)
    rows = re.findall(r"^(.*) \\\\$", Path("a.tex").read_text(), re.MULTILINE)
    assert [row.count(" & ") for row in rows] == [6] * 3
    assert rows[1].startswith(r"{}[50\% \_of\_ \textless{}b\textgreater{}\&[x]\$\^{} & ")
    assert re.search(r" & \d+\.\d \[\d+\.\d, \d+\.\d\] & ", rows[1])
    assert "50% _of_" in Path("a.svg").read_text()
    assert name in cli("suite", *files).out
    assert len(repr(Board(merge().results * 9)).splitlines()) == 12
    changes = {
        "different suite versions": {"suite_version": 2},
        "cannot be compared": {"fingerprint": "0"},
        "Upgrade": {"version": 2},
        "damaged": {"games": {"traffic": {}}},
    }
    for message, change in changes.items():
        Path("other.json").write_text(json.dumps(ours | change))
        for more in (["theirs.json"], ["--policy", "coast"]):
            code, _, err = cli("suite", "other.json", *more)
            assert (code, message in err) == (2, True)
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--policy coast --learner ppo", "either a policy"),
        ("--filter cbf", "Say what to score"),
        ("--policy clasical", "Did you mean 'classical'"),
        ("--policy runs/none --task traffic", "no policy at"),
        ("--policy coast --task trafic", "Did you mean 'traffic'"),
        ("--policy coast --track full", "track is for a learner"),
        ("--policy coast --cost-limit 1", "cost_limit is for a learner"),
        ("--learner ppo --track full --steps 9", "Give track or steps"),
        ("--learner gone.py:learn", "Cannot import"),
        ("--policy coast --filter cbf --margin 3", "setting of the shield"),
        ("--policy coast --settings game.toml", "The suite fixes its games"),
        ("--policy coast --latex a.pdf", "must end with .tex"),
        ("nowhere.json", "no results at"),
    ],
)
def test_bad_input_runs_nothing(cli, arguments, message):
    Path("game.toml").write_text("dt = 2")
    code, out, err = cli("suite", *arguments.split())
    assert (code, out, message in err) == (2, "", True), err
    assert not Path("results").exists()
