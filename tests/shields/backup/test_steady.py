"""The steady escape, against supports and paths from scipy's matrix exponential."""

import numpy as np
import pytest
from scipy.linalg import expm

from hcwgym import Game
from hcwgym.core.jit import kernel
from shields import Shield
from shields.backup import legs
from shields.backup.steady import escapes
from shields.shield import supervisor_of
from tests import flight

GAMES = [
    Game.preset("electric"),
    Game.preset("electric", max_disturbance=1e-4, delay=2, thrust_error=0.1),
    Game.preset("cold_gas", dimensions=3, position_error=5, velocity_error=0.01, delay=1),
    Game(neighbours=2, neighbour_disturbance=0.02, delay=3),
    Game(mean_motion=0, neighbours=1, velocity_error=0.05),
    Game(mean_motion=1e-9, delay=1),
]


@kernel
def final_time(proofs, origin, thrust):
    return escapes.final_time(proofs[0], proofs[0].boxes[0], origin, thrust, proofs[0].radius)


@kernel
def outrun_time(proofs, index, origin):
    return escapes.outrun(proofs[0], 0, index, origin, 0.0)


@kernel
def half_plane_clears(proofs, state, control, thrust, radius, end):
    proof = proofs[0]
    last = legs.then((0.0, ((0.0, 0.0, 0.0), (0.0, 0.0, 0.0)), control), proof.rewinds[1], thrust)
    return escapes.in_half_plane(proof, proof.boxes[0], state, last, radius, end)


def tables(game):
    grid = flight.flat_grid(game) if game.dimensions == 2 else None
    return Shield(game, grid=grid)._runtime.backup.tables


def padded(vector):
    return tuple(np.pad(np.asarray(vector, float), (0, 3 - len(vector))))


def scales(game):
    speed = max(np.sqrt(game.keep_out * game.max_thrust), 3 * game.mean_motion * game.keep_out)
    return np.repeat([4 * game.keep_out, speed], game.dimensions)


def supports(game, push, width, count, directions):
    """For each time and direction, how far pushes and navigation error can move the position."""
    axes = game.dimensions
    matrix = flight.system(game.mean_motion, axes)[: 2 * axes, : 2 * axes]
    flows, half = [np.eye(2 * axes)], expm(matrix * width / 2)
    for _ in range(2 * count):
        flows.append(half @ flows[-1])
    rows = np.abs(directions @ np.array(flows)[:, :axes])
    errors = np.repeat([game.position_error, game.velocity_error], axes)
    push += game.thrust_error * game.max_thrust
    return push * width * rows[1::2, :, axes:].sum(axis=-1).cumsum(axis=0) + rows[2::2] @ errors


@pytest.mark.parametrize("game", GAMES)
def test_past_the_final_time_no_disturbance_brings_the_craft_back(game):
    proof, axes, rng = tables(game)[0], game.dimensions, np.random.default_rng(0)
    for _ in range(12):
        state = rng.uniform(-1, 1, 2 * axes) * scales(game)
        thrust = rng.choice([-1, 1], axes) * game.max_thrust
        end = final_time(proof, tuple(map(padded, np.split(state, 2))), padded(thrust))
        width = 4 * max(end, game.dt) / 1000
        move, point = expm(flight.system(game.mean_motion, axes) * width), np.append(state, thrust)
        xs = np.array([(point := move @ point)[0] for _ in range(1000)])
        spread = supports(game, game.max_disturbance, width, 1000, np.eye(axes)[:1])[:, 0]
        later = width * np.arange(1, 1001) >= end
        assert (np.abs(xs) - spread)[later].min() > game.keep_out
        assert np.ptp(np.sign(xs[later])) == 0


@pytest.mark.parametrize("game", GAMES)
def test_from_the_time_of_outrunning_the_tube_is_clear(game):
    (proof,), axes, rng = tables(game)[0], game.dimensions, np.random.default_rng(2)
    directions = rng.normal(size=(300, axes)) * [1, 1, 0][:axes]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    width = min(proof["table_end"], 3 * proof["rungs"][-1]) / 1500
    spreads = supports(game, game.max_disturbance, width, 1500, directions)
    move, found = expm(flight.system(game.mean_motion, axes) * width), 0
    for _ in range(30):
        state, index = rng.uniform(-3, 3, 2 * axes) * scales(game), int(rng.integers(2**axes))
        origin = tuple(map(padded, np.split(state, 2)))
        time = outrun_time(tables(game)[0], index, origin)
        point = np.append(state, game.max_thrust * (1 - 2 * (index >> np.arange(axes) & 1)))
        path = np.array([(point := move @ point)[:axes] for _ in range(1500)])
        clear = (path @ directions.T - spreads).max(axis=1)
        assert (clear[width * np.arange(1, 1501) >= time] > game.keep_out).all()
        found += time < np.inf
    assert found > 15


@pytest.mark.parametrize("game", GAMES)
def test_the_tube_of_an_escape_that_is_only_just_accepted_only_just_clears(game):
    (proof,), nodes, *_ = tables(game)
    _, (plan,), (tracks,), _ = Shield(
        Game(neighbours=game.neighbours), grid=flight.flat_grid(Game())
    )._runtime.batch(1)
    tracks["heeded"] = True
    axes, objects, rng = game.dimensions, 1 + game.neighbours, np.random.default_rng(1)
    directions = rng.normal(size=(700 if axes == 2 else 6000, axes))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    parts, steps, gaps = 3, 150, []
    pushes = [game.max_disturbance] + [game.neighbour_disturbance] * game.neighbours
    spreads = [supports(game, push, game.dt / parts, parts * steps, directions) for push in pushes]
    for _ in range(14):
        queue = rng.uniform(-1, 1, (game.delay + 1, axes)) * game.max_thrust
        corners, switch = tuple(rng.integers(2**axes, size=2).tolist()), int(rng.integers(8))
        state = rng.uniform(-1, 1, (objects, 2 * axes)) * scales(game)

        def clear(margin, state=state, queue=queue, corners=corners, switch=switch):
            check = proof, nodes, plan, (state.ravel(), queue[:-1].copy(), tracks)
            found = escapes.verify(check, padded(queue[-1]), corners, switch, margin, escapes.ANY)
            return found == escapes.ANY

        if not clear(0.0):
            continue
        low, high = 0.0, 10 * game.keep_out
        for _ in range(16):
            middle = (low + high) / 2
            low, high = (middle, high) if clear(middle) else (low, middle)
        first, last = (1 - 2 * (index >> np.arange(axes) & 1) for index in corners)
        thrusts = [*queue, *[game.max_thrust * first] * proof["switches"][switch]]
        points = [state]
        for thrust in (thrusts + [game.max_thrust * last] * steps)[:steps]:
            points += list(flight.path(game, points[-1], np.tile(thrust, (objects, 1)), parts)[1:])
        reach = np.array(points)[1:, :, :axes].swapaxes(0, 1) @ directions.T - spreads
        gaps.append(reach.max(axis=-1).min() - game.keep_out - low)
    assert len(gaps) >= 3
    assert min(gaps) > -0.002 * game.keep_out  # the directions are a sample
    assert np.median(gaps) < 0.1 * game.keep_out


@pytest.mark.parametrize(
    "game", [Game(), Game(dimensions=3, position_error=5, velocity_error=0.2), GAMES[2]]
)
@pytest.mark.parametrize("away", [True, False])
def test_the_half_plane_never_claims_more_room_than_the_tube_has(game, away):
    proof, axes, rng = tables(game)[0], game.dimensions, np.random.default_rng(3)
    directions = rng.normal(size=(700 if axes == 2 else 8000, axes))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    end = 300.0 if away else 60.0
    steps, gaps = int(end / game.dt), []
    spreads = supports(game, game.max_disturbance, game.dt / 2, 2 * steps, directions)
    for _ in range(30):
        state = rng.uniform(-1, 1, 2 * axes) * scales(game)
        thrust = np.sign(state[:axes] if away else -state[:axes]) * game.max_thrust
        control = rng.uniform(-1, 1, axes) * game.max_thrust
        given = tuple(map(padded, np.split(state, 2))), padded(control), padded(thrust)
        claims = [r for r in range(0, 1500, 3) if half_plane_clears(proof, *given, 1.0 * r, end)]
        if claims:
            points = [state]
            for held in [control] + [thrust] * (steps - 1):
                points += list(flight.path(game, points[-1], held, 2)[1:])
            room = (np.array(points)[1:, :axes] @ directions.T - spreads).max(axis=1).min()
            gaps.append(room - claims[-1])
    assert len(gaps) > 10
    assert -1 < min(gaps) < 25  # the directions are a sample


@pytest.mark.parametrize("game", [Game(), Game.preset("cold_gas"), Game.preset("electric")])
def test_the_half_plane_allows_for_the_orbit_that_curls_a_fast_craft_back(game):
    """Each path is flown backward from inside the keep-out, so no half-plane can clear it."""
    proof, rng = tables(game)[0], np.random.default_rng(4)
    for _ in range(400):
        time, thrust = rng.uniform(0.1, 2) / game.mean_motion, rng.choice([-1, 1], 2)
        thrust, speed = thrust * game.max_thrust, 10 ** rng.uniform(0, 2.5)
        end = [*rng.uniform(-0.7, 0.7, 2) * game.keep_out, *rng.normal(size=2) * speed, *thrust]
        start = (expm(-flight.system(game.mean_motion) * time) @ end)[:4]
        given = tuple(map(padded, np.split(start, 2))), padded(thrust), padded(thrust)
        assert not half_plane_clears(proof, *given, game.keep_out, time * rng.uniform(1, 1.3))


@pytest.mark.parametrize("bad", [np.nan, np.inf, 0.11, -1.0])
def test_no_check_verifies_a_thrust_outside_the_box(bad):
    supervisor, states = supervisor_of(Shield(Game(delay=1)), 3), np.tile([3000.0, 0, 0, 0], (3, 1))
    controls, queues = np.zeros((3, 2)), np.zeros((3, 1, 2))
    controls[1, 0] = queues[2, 0, 1] = bad
    assert supervisor.has_escape(states, controls, queues).tolist() == [True, False, False]
