"""Seeded flights give the numbers that they gave in each release."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from agents import Scenario, evaluate, load_policy
from tests.release import recordings
from tests.release.recordings import recorded

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*is out of date")
# Flights in which the shield now chooses otherwise, on purpose. It must cover them as it did.
OTHER_ESCAPES = {"Dock/shielded", "DockCorridor/shielded", "constraints/shielded"}


def assert_same(found, release, name, tolerance=1e-9):
    old = recorded(release)[name]
    for key in old.dtype.names:
        if key == "info safe_for" and name.startswith(("eccentric/", "nonlinear/")):
            continue  # it claimed the time out of range too
        share = max(tolerance, 1e-6 * (key == "observations"))  # a last bit of a float32
        if (name, key) == ("tanks/shielded", "info value"):
            share = 0.05  # the search for it stops when it is that near, and now takes another way
        assert_allclose(found[key], old[key], share, tolerance, err_msg=f"{name}: {key}")


@pytest.mark.parametrize("game", recordings.GAMES)
def test_the_easy_tasks_give_the_same_starts_observations_and_rewards(game):
    for task, autoreset in itertools.product(recordings.TASKS, (None, "next_step", "same_step")):
        assert_same(recordings.flight(task, game, autoreset), 1, f"{task}/{game}/{autoreset}")


@pytest.mark.parametrize("name", recordings.LATER_GAMES)
def test_inexact_and_crowded_games_give_the_same_info_too(name, project):
    project(2)
    tolerance = 1e-2 if name == "Traffic/j2" else 1e-9  # its neighbours had Player 2's orbit
    for autoreset in (None, "same_step"):
        assert_same(recordings.later_flight(name, autoreset), 2, f"{name}/{autoreset}", tolerance)


@pytest.mark.parametrize("name", recordings.HARD_FLIGHTS)
def test_every_task_flies_the_same_bare_and_shielded(name):
    found, old = recordings.hard_flight(name), recorded(3)[name]
    if name in OTHER_ESCAPES:
        assert found["cost"].sum() <= old["cost"].sum()
        assert found["info certified"].sum() >= old["info certified"].sum()
    else:
        assert_same(found, 3, name, 1e-9 if name.endswith("bare") else 1e-5)


@pytest.mark.parametrize("task", recordings.TASKS)
def test_an_episode_enters_succeeds_and_ends_at_the_same_steps(task):
    assert_same(recordings.whole_episode(task), 1, f"{task}/whole")


@pytest.mark.parametrize("task", recordings.HARD_TASKS)
def test_so_does_one_of_a_hard_task(task):
    # The law feeds float32 observations back, so a last bit of one shows in all that follows.
    assert_same(recordings.whole_hard_episode(task), 2, f"{task}/whole", 1e-4)


def test_the_default_shield_certifies_and_passes_what_it_did():
    new, old = recordings.decisions(), recorded(1)["decisions"]
    for key in ("is_certified", "certified"):
        assert new[key][old[key]].mean() >= 0.995
    covered = old["certified"] & new["certified"]
    assert new["intervened"][covered & ~old["intervened"]].mean() <= 0.005
    assert_allclose(new["value"][covered], old["value"][covered], atol=0.5)


@pytest.mark.parametrize("task", recordings.TASKS)
def test_the_shipped_policies_of_the_easy_tasks_act_as_they_did(task):
    # Under the shield, whose exact choices may change.
    returns = evaluate(Scenario(task), "trained", 3).returns
    assert_allclose(returns, recorded(1)["answers"][task], rtol=0.02)
    action = load_policy("robust", task)(np.array([0.5, 0.1, 0.2, -0.1]))
    assert_allclose(action, recorded(2)["answers"][f"robust/{task}"], atol=1e-5)
