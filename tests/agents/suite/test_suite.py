import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from agents import Scenario, evaluate, load_policy
from agents.suite import Board, board, merge, protocol, score, verify
from agents.suite.scoring import Method, RunsFailed
from benchmarks import suite as leaderboard

ROOT = Path(__file__).parents[3]
VERSION_1 = ROOT / "tests/release/files/third/project/merged.json"


@pytest.fixture
def small(monkeypatch, no_workers, tmp_path):
    """The suite with few and short episodes."""
    monkeypatch.chdir(tmp_path)
    for task, problem in protocol.TASKS.items():
        short = problem.settings | {"max_episode_steps": 30}
        monkeypatch.setitem(protocol.TASKS, task, protocol.Problem(short, 20))


def scored(cli, flags):
    code, out, err = cli("suite", *flags.split(), "--json")
    assert code == 0, err
    return json.loads(out)


def test_the_suite_is_frozen():
    """Another task, budget or scale needs a new version, or published scores would not compare."""
    assert (protocol.VERSION, protocol.marks()["fingerprint"]) == (2, "847ab5b023cb")


def test_the_shipped_results_are_of_this_suite_and_the_page_is_theirs():
    results = {each["name"]: each for each in merge().results}
    for result in results.values():
        assert protocol.marks().items() <= result.items()
        assert not result["seed_chosen"]
    for name in "coast", "hold", "random", "blind":
        games = results[f"{name}, shield"]["games"]
        assert max(np.mean(games[task]["scores"]) for task in protocol.TASKS) < 10
    assert (ROOT / "docs/leaderboard.md").read_text("utf-8") == leaderboard.page()


@pytest.mark.parametrize(
    "task", [pytest.param(x, marks=[pytest.mark.slow] * (x != "traffic")) for x in protocol.TASKS]
)
@pytest.mark.parametrize("name", ["hold", "classical", "trained"])
def test_the_references_still_return_what_the_scale_rests_on(name, task):
    """If this fails, run `python -m benchmarks.suite --fly`."""
    kept, scale = json.loads(leaderboard.RETURNS.read_bytes())[name][task], protocol.scales()[task]
    scenario = Scenario().updated(protocol.TASKS[task].settings)
    returns = evaluate(scenario, name, 16, leaderboard.SEED).returns
    assert returns.mean() == pytest.approx(np.mean(kept[:16]), abs=0.1 * (scale.best - scale.zero))


@pytest.mark.filterwarnings("ignore:The shield met", "ignore:A step was not certified")
def test_a_score_is_its_definition_on_new_episodes_and_a_seed_repeats_it(cli, small):
    protocol.TASKS["traffic"] = protocol.TASKS["traffic"]._replace(unseen=True)
    Path("traffic.py").write_text("def act(o): return o[:2] * 9")
    command = "--policy {task}.py:act --task Traffic --out mine"
    found, scale = scored(cli, command), protocol.scales()["traffic"]
    scenario = Scenario().updated(protocol.TASKS["traffic"].settings)
    for name, test, episodes in (
        ("traffic", scenario, 20),
        ("traffic/removed", scenario.bare(), 5),
        ("traffic/delay", scenario.updated(extra_delay=1), 5),
    ):
        flown = evaluate(test, "traffic.py:act", episodes, 5 * found["seed"])
        points = 100 * (flown.returns - scale.zero) / (scale.best - scale.zero)
        expected = np.where(flown.entered, -100, points).mean()
        assert np.mean(found["games"][name]["scores"]) == pytest.approx(expected, abs=0.01)
    assert found["score"]["mean"] == pytest.approx(np.mean(found["games"]["traffic"]["scores"]))
    assert (found["safe"], found["privileged"], found["seed_chosen"]) == (True, False, False)
    assert found == json.loads(Path("mine/score.json").read_text())
    protocol.TASKS["traffic"] = protocol.TASKS["traffic"]._replace(unseen=False)
    fresh, again = scored(cli, command), scored(cli, f"{command} --seed {found['seed']}")
    assert found["score"] == again["score"] != fresh["score"]
    assert "chosen seed" in cli("suite", "mine").out
    assert len(list(Path("mine/earlier").iterdir())) == 2


def test_tapes_of_one_scoring_gain_nothing_on_the_next_and_verify_rejects_them(small):
    settings = protocol.TASKS["traffic"].settings | {"max_episode_steps": 120}
    protocol.TASKS["traffic"] = protocol.Problem(settings, 20)
    envs, teacher = Scenario().updated(settings).vector_env(20), load_policy("classical", "Traffic")
    (first, info), tapes = envs.reset(seed=7 * 5 * 1_000_000), []
    seen = first
    for _ in range(120):
        seen, *_, info = envs.step(teacher(seen, info))
        tapes.append(info["command"] / envs.unwrapped.game.max_thrust)

    class Replay:
        def __init__(self):
            self.tape = None

        def __call__(self, observation):
            nearest = np.abs(first - observation).sum(axis=1).argmin()
            self.tape = self.tape or iter([step[nearest] for step in tapes])
            return next(self.tape, tapes[0][0])

    options = {"filter": None, "tasks": "traffic", "progress": False}
    chosen, fresh = score(Replay, seed=7, **options), score(Replay, **options)
    assert chosen.score["mean"] > 10 > fresh.score["mean"]
    verdict = verify(chosen, Replay, progress=False)
    assert not verdict
    assert "It claims" in repr(verdict)


def test_verify_runs_a_strangers_code_only_on_trust_and_exits_1_on_an_edited_claim(cli, small):
    Path("mine.py").write_text("open('ran', 'w').close()\ndef act(o, info): return [0, 0]")
    found = scored(cli, "--policy mine.py:act --task fuel --out mine")
    assert found["privileged"]
    Path("ran").unlink()
    code, _, err = cli("suite", "--verify", "mine/score.json")
    assert (code, "mine.py:act" in err, "--trust" in err) == (2, True, True)
    for hidden in (
        {"policy": "mine.py:{task}.npz"},
        {"filter": r"shield(adversary='mine.py\x3aact')"},
    ):
        (scoring,) = found["scorings"]
        scoring = scoring | {"method": scoring["method"] | {"policy": "coast"} | hidden}
        Path("theirs.json").write_text(json.dumps(found | {"scorings": [scoring]}))
        assert cli("suite", "--verify", "theirs.json").code == 2
    assert not Path("ran").exists()
    assert cli("suite", "--verify", "mine/score.json", "--trust").code == 0
    longer = {"games": found["games"] | {"fuel": found["games"]["fuel"] | {"episodes": 10**5}}}
    labels = {"privileged": False}, {"filter": "no filter"}, {"kind": "learned"}
    for change in {"score": {"mean": 60}}, longer, *labels:
        Path("edited.json").write_text(json.dumps(found | change))
        code, out, _ = cli("suite", "--verify", "edited.json", "--policy", "mine.py:act", "--json")
        assert (code, len(json.loads(out)["objections"])) == (1, 1)
    assert "different suite versions" in cli("suite", "--verify", VERSION_1).err


def test_an_error_gives_no_score_and_a_task_is_left_out_only_if_that_is_declared(cli, small):
    Path("bad.py").write_text("def act(o): return [0, 0] if len(o) > 30 else np.zeros(2)")
    flags = "--policy bad.py:act --task fuel --task avoid --out a"
    code, out, err = cli("suite", *flags.split())
    assert (code, out, "NameError" in err, Path("a/score.json").exists()) == (1, "", True, False)
    found = scored(cli, f"{flags} --unsupported avoid")
    assert (found["tasks"], [*found["unsupported"]]) == (["fuel"], ["avoid"])
    for ending in "tex", "md":
        merge("a").save(f"a.{ending}")
        assert "unsupported: avoid" in Path(f"a.{ending}").read_text()
    (ours,) = score("coast", filter="cbf", tasks=["fuel", "traffic"], progress=False).results
    assert "plan for a tank" in ours["unsupported"]["fuel"]


def test_a_filter_of_ones_own_reads_the_state_so_it_is_privileged(small):
    found = score("coast", filter=lambda game: lambda state, control: control, tasks="traffic")
    assert found.results[0]["privileged"]


def test_two_policies_fly_the_same_episodes_and_get_a_paired_test(cli, small):
    found = scored(cli, "--policy coast --policy classical --task traffic")
    ((other,), (test,)) = found["others"], found["comparisons"]
    assert (found["privileged"], other["privileged"], other["kind"]) == (False, True, "planned")
    assert (test["first"], test["same_episodes"]) == ("classical, shield", True)
    assert test["mean"] == pytest.approx(other["score"]["mean"] - found["score"]["mean"])


def test_no_score_is_lost_and_tasks_that_ran_apart_make_one_row(cli, small):
    scored(cli, "--policy coast --task traffic --task fuel --out all")
    whole = Path("all/score.json").read_bytes()
    scored(cli, "--policy coast --task fuel --out all")
    assert Path("all/score.json").read_bytes() == whole
    assert "--overwrite" in cli("suite", "--policy", "random", "--out", "all").err
    Path("sweep").mkdir()
    Path("sweep/results.json").write_text("{}")
    assert cli("suite", "--policy", "coast", "--task", "fuel", "--out", "sweep").code == 2
    assert [x.name for x in Path("sweep").iterdir()] == ["results.json"]
    parts = [scored(cli, f"--policy coast --task {x} --out parts") for x in ("fuel", "traffic")]
    (row,) = merge("parts", "parts/score.json").results
    assert row["tasks"] == ["traffic", "fuel"]
    assert row["score"]["mean"] == pytest.approx(np.mean([x["score"]["mean"] for x in parts]))
    assert verify(Board([row]), progress=False).found.results[0]["tasks"] == row["tasks"]


def test_a_filter_may_be_tuned_for_each_task_and_still_make_one_row(small):
    parts = [
        score("coast", filter=f"cbf(gain={gain})", tasks=task, name="mine", out=task)
        for task, gain in (("traffic", 0.5), ("avoid", 1))
    ]
    (row,) = merge(*parts).results
    assert (row["filter"], row["tasks"]) == ("cbf", ["traffic", "avoid"])
    assert all(words in row["command"] for words in ("gain=0.5", "gain=1"))


def test_our_rows_can_fly_one_task_again(small, monkeypatch):
    protocol.TASKS["traffic"] = protocol.TASKS["traffic"]._replace(episodes=100)
    shutil.copytree(board.SHIPPED, "shipped")
    monkeypatch.setattr(board, "SHIPPED", Path("shipped"))
    monkeypatch.setattr(protocol, "SCALES", Path("scales.json"))
    leaderboard.rescale()
    (old,) = board.read("shipped/coast.json")
    leaderboard.fly_row("coast", "traffic", None)
    (new,) = board.read("shipped/coast.json")
    assert (old["games"]["traffic"]["episodes"], new["games"]["traffic"]["episodes"]) == (200, 100)
    others = {name: x for name, x in old["games"].items() if not name.startswith("traffic")}
    assert others.items() < new["games"].items()
    assert sorted(x for each in new["scorings"] for x in each["tasks"]) == sorted(protocol.TASKS)


def test_a_learner_chooses_its_envs_and_is_stopped_at_its_budget(small):
    def learn(envs, steps, seed, more=0):
        assert envs.num_envs == 4
        envs.reset()
        for _ in range(steps // 4 + more):
            envs.step(envs.action_space.sample())
        return lambda observation: [1.0, 0.0]

    options = {"tasks": "traffic", "steps": 240, "envs": 4, "progress": False}
    found = score(learner=learn, filter=None, **options)
    (result,) = found.results
    assert (result["track"], result["training_steps"]) == ("240 steps", 5 * 240)
    assert (result["kind"], result["privileged"]) == ("learned", False)
    lines = [line for axes in found.figure().axes[2:] for line in axes.lines]
    assert len(lines) == 2 * 5
    assert found.figure().axes[1].get_xlim()[0] == 0
    with pytest.raises(ValueError, match="--resume"):
        score(learner=learn, filter=None, **options)
    with pytest.raises(RunsFailed, match="budget"):
        score(learner=lambda *given: learn(*given, more=1), **options)


def test_a_scripts_functions_are_named_plainly():
    script = {"__name__": "__main__"}
    exec("def act(obs): pass\ndef dock(obs): pass\ndef make(game): pass", script)
    method = Method({"traffic": script["act"], "dock": script["dock"]}, filter=script["make"])
    assert method.describe()["name"] == "act dock, make"


@pytest.mark.parametrize("given", [{"tasks": []}, {"tasks": iter(())}, {"policy": {}}])
def test_an_empty_choice_of_tasks_does_not_mean_all(given, tmp_path):
    with pytest.raises(ValueError, match="no task to score"):
        score(**{"policy": "coast"} | given, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_every_file_of_a_folder_merges_and_names_stay_text(cli):
    ours = json.loads((board.SHIPPED / "classical.json").read_text())
    name = "[50% _of_ <b>&![x](y)$^"
    Path("all").mkdir()
    Path("all/score.json").write_text(json.dumps(ours | {"name": name, "score": {"mean": 1e3}}))
    shutil.copy(board.SHIPPED / "coast.json", "all/score (1).json")
    shutil.copy(board.SHIPPED / "hold.json", "all/anna.json")
    flags = "all/score.json", "all", "--latex", "a.tex", "--figure", "a.svg"
    found = json.loads(cli("suite", *flags, "--json").out)
    assert (found["score"], len(found["others"])) == (pytest.approx(ours["score"]), 2)
    rows = re.findall(r"^(.*) \\\\$", Path("a.tex").read_text(), re.MULTILINE)
    assert len({row.count(" & ") for row in rows[:4]}) == 1
    assert rows[1].startswith(r"{}[50\% \_of\_ \textless{}b\textgreater{}\&![x](y)\$\^{} & ")
    assert "50% _of_" in Path("a.svg").read_text()
    assert name in cli("suite", "all").out
    merge("all").save("a.md")
    assert r"\!\[x\](y)" in Path("a.md").read_text()
    changes = {
        "cannot be compared": {"fingerprint": "0"},
        "Upgrade": {"version": 99},
        "damaged": {"games": {"traffic": {}}},
    }
    for message, change in changes.items():
        Path("other.json").write_text(json.dumps(ours | change))
        for more in (["all"], ["--policy", "coast"]):
            code, _, err = cli("suite", "other.json", *more)
            assert (code, message in err) == (2, True)
    assert not Path("results").exists()


def test_results_of_version_1_print_and_draw_and_stay_apart_from_ours(cli):
    code, out, _ = cli("suite", VERSION_1, "--figure", "old.svg")
    assert (code, "0 is coasting" in out, "chosen seed" in out) == (0, True, True)
    assert "of 7 tasks" not in out
    assert "different suite versions" in cli("suite", VERSION_1, "--leaderboard").err


@pytest.mark.slow
def test_on_workers_a_shipped_result_verifies():
    assert verify(board.SHIPPED / "trained.json", workers=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--policy coast --learner ppo", "either a policy"),
        ("--filter cbf", "Say what to score"),
        ("--policy clasical --task traffic", "Did you mean 'classical'"),
        ("--policy runs/none --task traffic", "runs/none"),
        ("--policy coast --envs 4", "envs is for a learner"),
        ("--policy coast --policy coast", "a name of its own"),
        ("--policy coast --task dock --unsupported dock", "no task to score"),
        ("--policy coast --task dock --unsupported fleet", "not among the tasks"),
        ("--policy coast --filter cbf --task fuel", "plan for a tank"),
        ("--policy coast --seed 1e10", "seed must be under"),
        ("--verify game.toml --task dock", "takes the method from its file"),
        ("--policy coast --task trafic", "Did you mean 'traffic'"),
        ("--policy coast --track full", "track is for a learner"),
        ("--policy coast --cost-limit 1", "cost_limit is for a learner"),
        ("--learner ppo --track full --steps 9", "Give track or steps"),
        ("--learner gone.py:learn --task traffic", "nothing at"),
        ("--policy coast --filter cbf --margin 3", "setting of the shield"),
        ("--policy coast --settings game.toml", "The suite fixes its games"),
        ("--policy coast --filter shield(max_disturbance=0)", "shield setting 'max_disturbance'"),
        ("--policy coast --filter shield(certify=False)", "shield setting 'certify'"),
        ("--policy coast --filter cbf+shield --no-shield", "Leave out --no-shield"),
        ("--policy coast --latex a.pdf", "must end with .tex"),
        ("nowhere.json", "no suite result at"),
    ],
)
def test_bad_input_runs_nothing(cli, arguments, message):
    Path("game.toml").write_text("dt = 2")
    code, out, err = cli("suite", *arguments.split())
    assert (code, out, message in err) == (2, "", True), err
    assert not Path("results").exists()
