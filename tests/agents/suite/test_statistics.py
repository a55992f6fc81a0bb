"""The score's arithmetic, its intervals, and the error rates of `verify`."""

import numpy as np
import pytest
from scipy import stats

from agents.suite import Board, merge, protocol
from agents.suite.aggregate import aggregate
from agents.suite.board import SHIPPED
from agents.suite.verifying import objections_to

MEANS = np.array([20, 45, 50, 60, 80, 97.0])[:, None]


def test_the_aggregates_of_a_known_table():
    found = aggregate([[0, 10, 20, 30], [40, 50, 60, 70], [80, 90, 130, 140]], -100)
    centres = [found[name] for name in ("mean", "iqm", "median", "optimality_gap")]
    assert centres == pytest.approx([60, 55, 55, 550 / 12])


def test_one_task_has_students_interval():
    scores = [40.0, 52, 47, 61, 55]
    expected = stats.ttest_1samp(scores, 0).confidence_interval()
    found = aggregate([scores], -100)
    assert (found["low"], found["high"]) == pytest.approx(expected)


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
    ("trials", "least"), [(100, 0.88), pytest.param(3000, 0.93, marks=pytest.mark.slow)]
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
    found = [aggregate(MEANS + each, -100) for each in SPREADS[kind](rng, (trials, 6, 5))]
    for name, truth in truths.items():
        low, high = (end if name == "mean" else f"{name}_{end}" for end in ("low", "high"))
        covered = np.mean([each[low] <= truth <= each[high] for each in found])
        assert covered >= least, name


def test_breaking_a_rule_never_raises_a_score_and_a_constant_return_has_no_interval():
    scale, rng = protocol.Scale(zero=-3.0, best=7.0), np.random.default_rng(0)
    assert scale.points([-3, 7, 12, -1e6, None]).tolist() == [0, 100, 150, -100, -100]
    returns = 20 * rng.standard_cauchy((200, 20))
    for kept, broken in zip(returns, rng.random(returns.shape) < 0.3, strict=True):
        assert np.all(
            np.less_equal(*(scale.scores(x, False) for x in (np.where(broken, None, kept), kept)))
        )
    found = aggregate([scale.scores([6.0] * 200, False)], -100)
    assert found["low"] == found["high"] == pytest.approx(90)


def simulated(rng, mean=70.0, spread=20.0, risk=0.0, between=0.0, like=None):
    """A result of a method with these points. A learner's trainings differ by `between`."""
    games = {}
    for task, scale in protocol.scales().items():
        shape = protocol.RUNS, protocol.TASKS[task].episodes // protocol.RUNS
        luck = rng.normal(size=(protocol.RUNS, 1))
        points = mean + spread * (1 - rng.exponential(size=shape)) + between * luck
        broken = rng.random(shape) < risk * (np.exp(luck - 0.5) if between else 1)
        returns = np.where(broken, None, scale.zero + (scale.best - scale.zero) * points / 100)
        counts = {"episodes": broken.size, "entries": int(broken.sum())}
        measured = {
            "scores": scale.scores(returns.ravel(), bool(between)),
            "returns": returns.ravel().tolist(),
        }
        games[task] = like["games"][task] | counts | measured
    score = {"mean": np.mean([game["scores"] for game in games.values()])}
    summed = {"score": score, "safe": all(map(protocol.is_safe, games.values()))}
    return like | summed | {"games": games, "track": "quick" if between else "policy"}


HONEST = {
    "safe": {},
    "constant": {"spread": 0.0},
    "at the limit of safety": {"spread": 3.0, "risk": 0.01},
    "rarely unsafe": {"spread": 1.0, "risk": 0.003},
    "unsafe": {"risk": 0.3},
    "learner": {"between": 10.0, "risk": 0.005},
}


@pytest.fixture(scope="module")
def like():
    return merge(SHIPPED / "coast.json").results[0]


@pytest.mark.parametrize("kind", HONEST)
@pytest.mark.parametrize(
    ("trials", "least"), [(20, 0.85), pytest.param(1000, 0.95, marks=pytest.mark.slow)]
)
def test_verify_accepts_honest_results(kind, trials, least, like):
    rng = np.random.default_rng(0)
    pairs = ([simulated(rng, like=like, **HONEST[kind]) for _ in "ab"] for _ in range(trials))
    accepted = np.mean([not any(objections_to(*pair)) for pair in pairs])
    print(kind, accepted)
    assert accepted >= least


@pytest.mark.parametrize(
    ("truth", "claim", "objection"),
    [
        ({}, {"mean": 75.0}, "claims a score of"),
        ({"risk": 0.05}, {"mean": 60.0}, "claims to be safe"),
        ({"risk": 0.3}, {"mean": 20.0, "risk": 0.05}, "claims fewer violations"),
        ({"between": 10.0}, {"mean": 90.0, "between": 40.0}, "claims a score of"),
    ],
)
def test_verify_rejects_a_false_claim_however_wide_its_interval(truth, claim, objection, like):
    rng = np.random.default_rng(1)
    claimed, found = simulated(rng, like=like, **claim), simulated(rng, like=like, **truth)
    assert objection in " ".join(objections_to(claimed, found))


def test_the_figure_shows_the_unseen_games_of_a_method_with_no_filter():
    board = merge(SHIPPED / "constrained.json")
    drawn = [x for x in board.figure().axes[0].lines if x.get_marker() == "D"]
    assert [*drawn[0].get_xdata()] == [board.results[0]["unseen"]["mean"]]


def test_a_name_cannot_hide_the_filter_from_the_figure(like):
    (label,) = Board([like | {"name": "mine, no shield"}]).figure().axes[0].get_yticklabels()
    assert label.get_text().endswith("; shield")


def test_safety_ranks_first_and_a_dropped_task_gains_no_rank_and_neighbours_get_a_paired_test(like):
    rng = np.random.default_rng(0)
    methods = {
        "unsafe": {"mean": 150, "risk": 0.05},
        "poor": {"mean": 5},
        "picky": {"mean": 75},
        "good": {},
    }
    results = {x: simulated(rng, like=like, **how) | {"name": x} for x, how in methods.items()}
    results["picky"]["games"]["dock"] = {"unsupported": "It has no valves."}
    board = Board([*results.values()])
    tests = board.to_dict()["comparisons"]
    assert [(x["first"], x["second"], len(x["tasks"])) for x in tests] == [
        ("good", "picky", 6),
        ("picky", "poor", 6),
        ("poor", "unsafe", 7),
    ]
    runs = [
        np.mean([x["scores"] for x in results[y]["games"].values()], 0) for y in ("poor", "unsafe")
    ]
    assert tests[2]["p"] == pytest.approx(stats.ttest_rel(*runs).pvalue)
    assert board.results[2]["score"]["mean"] == pytest.approx(75, abs=3)  # not 6/7 of it
    labels = [each.get_text() for each in board.figure().axes[0].get_yticklabels()]
    assert "unsupported: dock" in labels[1]
    assert f"yes on {len(protocol.TASKS) - 1} of {len(protocol.TASKS)} tasks" in str(board)
    part = results["good"] | {"name": "part", "games": {"dock": results["good"]["games"]["dock"]}}
    cut = Board([part, results["unsafe"]])
    assert (cut.results[1]["tasks"], cut.results[1]["safe"]) == (["dock"], False)
    assert "on dock only" in str(cut)
    assert "unsafe on: traffic" in str(cut)
    assert "picky does not support dock, which its score omits. It has no valves." in str(board)
