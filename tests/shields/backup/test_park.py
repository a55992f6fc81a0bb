"""Escapes that park on a closed orbit, and what they cost."""

import math
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

from hcwgym import Game
from hcwgym.constraints import Constraint, Ellipsoid, KeepIn, SpeedLimit, all_of, margins_of
from shields import Shield
from shields.backup.brake import BrakeAndHold
from shields.backup.brake.plan import PARK
from shields.shield import supervisor_of
from tests.shields.backup import hostile

N = Game().mean_motion
ORBIT = 2 * math.pi / N
ELLIPSE = np.array([0.0, 300.0, -2 * N * 300, 0.0])  # 600 m by 300 m, round Player 2
AREA = [KeepIn(1500)]
NOISY = {"position_error": 0.1, "velocity_error": 2e-4, "thrust_error": 0.03}


class Floor(Constraint):
    lipschitz = (1.0, 0.0)

    def margins(self, states):
        return states[..., 1] + 450.0


def flight(shield, state, thrusts):
    """The decisions and the states of a craft that nothing disturbs."""
    game = shield.game
    flow, kick = hostile.exact(game.mean_motion, game.dt, 2)
    for thrust in thrusts:
        decision = shield.filter(state, thrust)
        state = flow @ state + kick @ decision.control
        yield decision, state


@pytest.mark.parametrize(
    "craft",
    [
        pytest.param(Game(), marks=pytest.mark.slow),
        Game.preset("cold_gas"),
        Game.preset("electric"),
    ],
)
def test_a_craft_on_a_closed_orbit_is_left_alone(craft):
    shield = Shield(replace(craft, max_disturbance=0, fuel=5, constraints=AREA))
    for decision, _ in flight(shield, ELLIPSE, np.zeros((int(2 * ORBIT / craft.dt), 2))):
        assert decision.certified
        assert not decision.control.any()
    assert decision.reserve < 0.001
    assert decision.safe_for == shield.horizon
    assert decision.escape(20) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("fuel", [1.0, 5.0, 50.0])
def test_the_shield_flies_the_escape_that_lasts_longest(fuel):
    """The agent heads for a speed limit. Hovering there would take 6 m/s an orbit."""
    game = Game.preset("cold_gas", max_disturbance=0, fuel=fuel)
    shield = Shield(replace(game, constraints=[*AREA, SpeedLimit(0.7)]))
    thrusts = np.zeros((700, 2))
    thrusts[:2, 0] = -game.max_thrust
    decisions, states = zip(*flight(shield, ELLIPSE, thrusts), strict=True)
    assert any(each.intervened for each in decisions)
    assert all(each.safe_for == shield.horizon for each in decisions)
    assert sum(np.linalg.norm(each.control) for each in decisions) * game.dt < 0.15
    assert margins_of(all_of(shield.game), np.array(states)).min() > 0


def test_the_reserve_to_park_is_the_drift_that_must_be_cancelled():
    shield = Shield(Game.preset("cold_gas", max_disturbance=0, fuel=5, constraints=AREA))
    for drift in -0.04, 0.013, 0.09:
        assert shield.reserve(ELLIPSE + drift * np.eye(4)[2]) == pytest.approx(abs(drift), abs=1e-4)


SLOW = {"dt": 100.0, "max_disturbance": 2e-7, **NOISY}
ZONES = [*AREA, SpeedLimit(1.3), Ellipsoid((200, 100, 150), (900, 0))]
GAMES = {
    "tank": (Game.preset("cold_gas", **SLOW, fuel=0.6, delay=2, constraints=ZONES), {}),
    "weak": (Game.preset("electric", **SLOW, dimensions=3, delay=1, constraints=ZONES), {}),
    "own": (Game.preset("cold_gas", **SLOW, fuel=0.6, constraints=[*AREA, Floor()]), {}),
    "nearest": (
        Game.preset("electric", **SLOW, fuel=0.6, constraints=AREA),
        {"correction": "nearest"},
    ),
    "thrust error": (
        Game.preset("cold_gas", dt=100, max_disturbance=0, thrust_error=0.05, fuel=0.6),
        {},
    ),
}


def attacked(name, count=16):
    (game, settings), rng = GAMES[name], np.random.default_rng(0)
    shield = Shield(replace(game, constraints=game.constraints or AREA), **settings)
    starts = hostile.closed_orbits(game, rng, 20 * count)
    starts = starts[shield.is_certified(starts)][:count]
    assert len(starts) == count
    gentle = np.geomspace(0.02, 1, count)[:, None]
    return shield, hostile.fly(shield, starts, 110, rng, gentle=gentle)


@pytest.mark.parametrize("name", GAMES)
def test_parked_craft_keep_every_promise_against_hostile_pushes_and_errors(name):
    shield, log = attacked(name)
    certified, safe_for = log.verdicts["certified"], log.verdicts["safe_for"]
    left = (shield.game.fuel or math.inf) - log.burns.cumsum(axis=0)
    assert log.margins[certified].min() > 0
    assert left.min() >= 0
    assert (left >= log.verdicts["reserve"])[certified].all()
    for step, craft in zip(*np.nonzero(certified), strict=True):
        steps = round(min(safe_for[step, craft] / shield.game.dt, len(certified)))
        assert certified[step : step + 1 + steps, craft].all()
    assert ((log.kinds == PARK) & log.verdicts["intervened"] & certified).mean() > 0.2


def test_the_same_flights_catch_a_shield_that_checks_half_an_orbit(monkeypatch):
    def halved(*given, law=BrakeAndHold.law):
        table = law(*given).copy()
        table["legs"][PARK] //= 2
        return table

    monkeypatch.setattr(BrakeAndHold, "law", staticmethod(halved))
    log = attacked("weak")[1]
    assert log.margins[log.verdicts["certified"]].min() < 0


def random_game(rng):
    """Any craft, with any tank or none, and errors that a formation's navigation may have."""
    craft = Game.preset(str(rng.choice(["electric", "cold_gas", "hydrazine"])))
    rules = [KeepIn(rng.uniform(1200, 3000)), SpeedLimit(rng.uniform(0.8, 2), rng.uniform(0, 1e-4))]
    rules.append(Ellipsoid(rng.uniform(100, 400, 3), (rng.uniform(-900, 900), 0)))
    chosen = [rule for rule in rules if rng.random() < 0.6] or rules[1:2]
    noise = rng.choice([0, rng.random()])
    game = replace(
        craft,
        dt=rng.uniform(60, 120),
        max_disturbance=rng.choice([0, 2e-7]),
        dimensions=int(rng.integers(2, 4)),
        delay=int(rng.integers(3)),
        fuel=rng.choice([None, *np.geomspace(0.1, 20, 5)]),
        constraints=chosen,
        **{name: noise * most for name, most in NOISY.items()},
    )
    horizon = rng.choice([None, 900, 3 * ORBIT]) if game.fuel and game.fuel > 0.3 else None
    return game, {"horizon": horizon, "correction": str(rng.choice(["evade", "evade", "nearest"]))}


@pytest.mark.parametrize(
    "seed",
    [pytest.param(k, marks=() if k in (0, 1, 11, 32) else pytest.mark.slow) for k in range(200)],
)
def test_a_craft_that_is_safe_for_ever_by_coasting_is_never_made_unsafe_or_drained(seed):
    """Closed orbits, and drifts that leave for good, which keep 60 m and 0.1 m/s to spare.

    None is made to burn at all, but for a drift with an endless tank, which may be parked.
    """
    rng = np.random.default_rng(seed)
    game, settings = random_game(rng)
    axes, rules = game.dimensions, all_of(game)
    states = hostile.closed_orbits(game, rng, 400, centre=1000)
    if not any(isinstance(rule, KeepIn) for rule in rules):
        height = rng.choice([-1, 1], 200) * rng.uniform(100, 500, 200)
        states[:200] *= rng.random((200, 1))
        states[:200, [0, 1, axes]] += height[:, None] * [4, 1, -1.5 * N]
    spare, coasted = np.array([0.1 if rule.lipschitz[1] else 60 for rule in rules]), states
    flow, clear = hostile.exact(N, ORBIT / 100, axes)[0], np.ones(len(states), bool)
    for _ in range(600):  # by when each drift is past every zone
        clear &= (margins_of(rules, coasted) > spare).all(axis=1)
        coasted = coasted @ flow.T
    states = states[clear][:24]
    assert len(states) >= 5

    supervisor = supervisor_of(Shield(game, **settings), len(states))
    free = np.abs(states[:, axes] + 2 * N * states[:, 1]) < (np.inf if game.fuel else 1e-9)
    errors = np.repeat([game.position_error, game.velocity_error], axes)
    (flow, kick), queue = hostile.exact(N, game.dt / 4, axes), [0 * states[:, :axes]] * game.delay
    for _ in range(int(3 * ORBIT / game.dt)):
        commands = np.zeros((len(states), axes))
        supervisor.filter(states + errors * rng.choice([-1, 1], states.shape), commands)
        assert not commands[free].any()
        acting, *queue = *queue, commands
        for _ in range(4):
            states = states @ flow.T + acting @ kick.T
            assert margins_of(rules, states).min() > 0


def test_a_drift_that_no_escape_covers_is_left_to_drift():
    """It cannot hover so high, and would be too fast if it parked."""
    shield = Shield(Game.preset("electric", max_disturbance=0, constraints=[SpeedLimit(0.8)]))
    with warnings.catch_warnings(action="ignore"):
        for decision, _ in flight(shield, [900, 400, -1.5 * N * 400, 0], np.zeros((50, 2))):
            assert not decision.certified
            assert not decision.control.any()


@pytest.mark.parametrize("limit", [35, 1500])
def test_thrust_error_costs_a_share_of_what_is_flown(limit):
    """In the narrow keep-in the craft must hover, for 3n²y. In the wide one it parks, for 2ny."""
    game = Game(max_disturbance=0, keep_out=10, fuel=50, constraints=[KeepIn(limit)])
    shield = Shield(replace(game, thrust_error=0.03))
    exact = 3 * N * N * 30 * shield.horizon if limit == 35 else 2 * N * 30
    assert exact < shield.reserve([0, 30, 0, 0]) < 1.4 * exact
    assert shield.reserve([30, 0, 0, 0]) < 0.01


def test_thrust_error_takes_no_room_from_a_craft_that_hardly_thrusts():
    """At full thrust, the error of one step would be 0.015 m/s."""
    game = Game(max_disturbance=0, thrust_error=0.03, constraints=[SpeedLimit(0.005)])
    assert not Shield(game).filter([400, 0, 0, 0], [0.0005, 0]).intervened


def test_a_start_in_flight_pays_for_its_queue_from_what_is_left():
    game = Game.preset("cold_gas", max_disturbance=0, fuel=5, delay=2, constraints=AREA)
    shield, queue = Shield(game), [[0.001, 0], [0.001, 0]]  # 0.05 m/s of drift
    for fuel, certified in (0.101, True), (0.099, False):
        shield.reset(fuel=fuel, queue=queue)
        with warnings.catch_warnings(action="ignore"):
            assert shield.filter(ELLIPSE, [0, 0]).certified == certified


def test_a_game_in_which_only_an_orbit_is_safe_is_not_refused():
    """The V-bar is out of bounds, and the craft is too weak to hover off it."""
    zones = [KeepIn(800), Ellipsoid((900, 150, 150))]
    game = Game.preset("electric", max_disturbance=0, dimensions=3, max_thrust=5e-5)
    shield = Shield(replace(game, constraints=zones))
    assert shield.is_certified([0, 300, 0, -2 * N * 300, 0, N * 300])


@pytest.mark.parametrize(
    "errors", [{"max_disturbance": 2e-4}, {"max_disturbance": 0, "velocity_error": 0.01}]
)
def test_a_refusal_names_a_tank_and_a_horizon_that_would_do(errors):
    """With navigation error, a small tank widens the tube until it does not fit."""
    game = Game.preset("cold_gas", **errors, fuel=0.1, constraints=[KeepIn(210)])
    with pytest.raises(ValueError, match="cannot hold the craft anywhere") as refusal:
        Shield(game)
    fuel, horizon = re.search(r"Give fuel=(.+), or horizon=(.+)\.$", str(refusal.value)).groups()
    assert Shield(replace(game, fuel=float(fuel))).is_certified([205, 0, 0, 0])
    assert Shield(game, horizon=float(horizon)).is_certified([205, 0, 0, 0])


def test_a_craft_that_is_stopped_at_the_edge_of_the_range_is_told_so():
    game = Game.preset("cold_gas", max_disturbance=0, constraints=[SpeedLimit(3)])
    shield = Shield(game, dynamics="nonlinear", range=1500)
    flown = list(flight(shield, np.array([1000.0, 0, 0, 0]), [[game.max_thrust / 4, 0]] * 150))
    assert max(np.hypot(*state[:2]) for _, state in flown) < 1500
    assert {decision.reason for decision, _ in flown} == {None, "the range"}


def test_a_horizon_is_whole_steps():
    shield = Shield(Game(dt=20, max_disturbance=0, fuel=5, constraints=AREA), horizon=49.8)
    assert shield.horizon == shield.filter(ELLIPSE, [0, 0]).safe_for == 60


def test_no_collision_is_certified_from_so_far_out_that_rounding_hides_it():
    rules = [Ellipsoid((10, 10), (0, 500))]
    game = Game(mean_motion=0, max_disturbance=1e-5, fuel=50, constraints=rules)
    distances = 1.37 * 10.0 ** np.arange(4, 308)
    head_on = np.outer(distances, [1, 0, -1 / 52.3, 0])
    assert not Shield(game, horizon=100).is_certified(head_on).any()
