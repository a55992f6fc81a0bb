"""The fleet's falsifier finds nothing in the shield, and does in shields broken on purpose."""

import json
from dataclasses import replace

import numpy as np
import pytest

from agents.attack import Case, attack, fleet
from agents.scenario import Scenario
from hcwgym import Game
from hcwgym.tasks.constellation import Constellation
from shields import FleetShield
from shields.fleet.protocol import Protocol

SCENARIO = Scenario("Fleet", craft=6)
PARKED = Scenario("Constellation", craft=4).updated(delay=1)


class IgnoresCandidates(Protocol):
    """Checks its candidate against committed plans alone."""

    def deliver(self, heard):
        post = super().deliver(heard)
        air = post.air.copy()
        air["rank"] = -1
        return post._replace(air=air)


class TakesSilenceForConsent(Protocol):
    def deliver(self, heard):
        post = super().deliver(heard)
        return post._replace(silence=np.full_like(post.silence, np.inf))


class ChecksHalfAnOrbit(Protocol):
    def agreed(self, kind):
        terms = super().agreed(kind)
        terms["corners"][17:] = terms["corners"][16]
        return terms


def shield_with(protocol, scenario=SCENARIO):
    shield = FleetShield(scenario.game, scenario.craft)
    shield._protocol = protocol(scenario.game, scenario.craft)
    return shield


@pytest.mark.parametrize(
    "settings",
    [
        {"craft": 2},
        pytest.param({"craft": 24, "preset": "cold_gas"}, marks=pytest.mark.slow),
        pytest.param({"game": Game()}, marks=pytest.mark.slow),
        {"dimensions": 3, "position_error": 1.0, "velocity_error": 0.02, "thrust_error": 0.05},
        {"constraints": "SpeedLimit(3, 0.001), KeepIn(1300), Ellipsoid((300, 100), (0, 0))"},
    ],
)
def test_the_shield_holds_and_gives_up_little(settings):
    found = attack(SCENARIO.updated(settings), 30_000)
    assert found.steps >= 30_000
    assert not found.failed
    assert 0 < found.least_clearance < 0.15 * 200


@pytest.mark.parametrize("broken", [IgnoresCandidates, TakesSilenceForConsent])
def test_a_broken_shield_is_caught_and_its_case_replays(broken, tmp_path):
    found = attack(SCENARIO, 30_000, shield=shield_with(broken))
    assert found.entries
    assert found.least_clearance < 0
    found.case.save(tmp_path / "case.json")
    case = Case.load(tmp_path / "case.json")
    assert case.replay(shield_with(broken)).entries
    assert not case.replay(shield_with(Protocol)).failed


@pytest.mark.parametrize(
    "settings",
    [
        {"message_loss": 0.9},
        {"fuel": 0.02},
        pytest.param({"dimensions": 2, "thrust_error": 0.02}, marks=pytest.mark.slow),
        pytest.param({"constraints": "KeepIn(1200)"}, marks=pytest.mark.slow),
        pytest.param({"task": "Fleet", "fuel": 100.0, "delay": 2}, marks=pytest.mark.slow),
    ],
)
def test_the_shield_holds_with_tanks_and_a_delay(settings):
    found = attack(PARKED.updated(settings), 20_000)
    assert found.steps >= 20_000
    assert not found.failed


@pytest.mark.slow
@pytest.mark.parametrize("broken", [IgnoresCandidates, TakesSilenceForConsent, ChecksHalfAnOrbit])
def test_a_broken_shield_that_parks_is_caught(broken):
    assert attack(PARKED, 100_000, shield=shield_with(broken, PARKED)).entries


@pytest.mark.filterwarnings("ignore:Craft . is farther")
@pytest.mark.parametrize(
    ("told", "fault"), [({"delay": 0}, "false_alarms"), ({"fuel": 50.0}, "overdrafts")]
)
def test_a_shield_that_is_told_another_craft_is_caught(told, fault):
    scenario = PARKED.updated(fuel=1.0)
    shield = FleetShield(scenario.updated(told).game, scenario.craft)
    assert getattr(attack(scenario, 1500, shield=shield), fault)


def test_the_command_breaks_the_barrier_and_replays_it(cli):
    flags = "attack", "--task", "Fleet", "--craft", 8, "--steps", 20_000, "--filter", "cbf"
    assert cli(*flags, "--shield").code == 0
    assert "craft" in cli(*flags, "--out", "case.json").out
    replayed = cli("attack", "--replay", "case.json", "--json")
    assert replayed.code == 1
    assert json.loads(replayed.out)["entries"]


def test_a_subclass_of_constellation_is_attacked_on_its_orbits():
    class Endless(Constellation):
        game = replace(Constellation.game, fuel=None)

    assert fleet.parks(Scenario(Endless))
