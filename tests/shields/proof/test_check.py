"""Each step of the proof, against paths that the check did not compute."""

import numpy as np
import pytest
from scipy.linalg import expm

from hcwgym import Game
from shields.proof import check, premises, tube
from tests import flight

GAMES = [
    Game(),
    Game(dt=20.0, keep_out=10.0),
    Game(dt=0.5, max_disturbance=0.08),
    Game(mean_motion=7.29e-5, keep_out=1000.0, dt=20.0),
    Game(mean_motion=0.0, max_disturbance=0.0),
    Game(max_thrust=0.02, max_disturbance=0.01, dt=20.0),
    Game(dimensions=3, position_error=10.0, velocity_error=0.05),
    Game(max_disturbance=0.085, position_error=2.0, velocity_error=0.02),
]


def error_bounds(game):
    return np.repeat([game.position_error, game.velocity_error], game.dimensions)


def can_brake(proof, states):
    """The outward law's condition, on true states."""
    gain, tide, lag, inner, outer = proof["outward"].item()
    p, v = np.split(states, 2, axis=-1)
    r = np.linalg.norm(p, axis=-1)
    closing, r = np.minimum((p * v).sum(axis=-1) / r, 0), np.clip(r, inner, outer)
    return (r - inner) * (gain - tide * (r + inner) / 2) - lag * np.log(r / inner) > closing**2 / 2


def tuples(vector):
    return tuple(np.pad(vector, (0, 3 - len(vector))))


@pytest.mark.parametrize("game", GAMES)
def test_the_support_is_an_upper_bound_and_a_close_one(game):
    axes, nodes = game.dimensions, premises.tables(game, "hcw")[1]
    matrix = flight.system(game.mean_motion, axes)[: 2 * axes, : 2 * axes]
    rows = np.vstack([np.eye(2 * axes), np.pad(tube.DIRECTIONS[:128], [(0, 0), (0, 2 * axes - 2)])])
    for node in nodes[[1, len(nodes) // 3, -1]]:
        width = node["time"] / 2000
        middles = expm(matrix * width * (np.arange(2000) + 0.5)[:, None, None])
        exact = game.max_disturbance * width * np.abs(rows @ middles[:, :, axes:]).sum(axis=(0, 2))
        exact += np.abs(rows @ expm(matrix * node["time"])) @ error_bounds(game)
        table = np.concatenate([node["position"][:axes], node["velocity"][:axes], node["support"]])
        assert (table >= exact * (1 - 1e-6)).all()
        assert (table <= exact * 1.003).all()


@pytest.mark.parametrize("game", GAMES)
def test_the_nodes_are_in_order_and_know_their_samples(game):
    proof, nodes = premises.tables(game, "hcw")
    assert (np.diff(nodes["time"]) > 0).all()
    samples = nodes[nodes["sample"]]
    np.testing.assert_allclose(samples["time"], samples["steps"] * game.dt, rtol=1e-12)
    assert nodes["time"][proof["switch"][0]] == game.dt


@pytest.mark.parametrize("game", GAMES)
def test_the_outward_law_holds_from_the_edge_of_its_condition(game):
    """Player 2 pushes inward, or round to outrun the held thrust, and the estimate lies."""
    last, axes, rng = (
        premises.tables(game, "hcw")[0]["outward"][0],
        game.dimensions,
        np.random.default_rng(0),
    )
    gain, tide, lag, inner, outer = last.item()
    r = np.minimum(inner * (1 + np.geomspace(1e-4, 10, 500)), outer)[:, None]
    braking = (r - inner) * (gain - tide * (r + inner) / 2) - lag * np.log(r / inner)
    out = rng.normal(size=(500, axes)) * rng.choice([1, 1e-3], (500, axes))  # many hug an axis
    out /= np.linalg.norm(out, axis=1, keepdims=True)
    side = rng.normal(size=(500, axes))
    side = (side - out * (side * out).sum(axis=1, keepdims=True)) * rng.choice([0, 0.3, 2], r.shape)
    states = np.hstack([r * out, side * game.max_thrust * game.dt - np.sqrt(2 * braking) * out])
    move = expm(flight.system(game.mean_motion, axes) * game.dt / 10)[: 2 * axes]
    swirl, least = rng.choice([0, 0, 5], r.shape), np.inf
    for _ in range(int(3 * np.sqrt(20 * inner / gain) / game.dt) // 2):
        p = states[:, :axes]
        thrust = game.max_thrust * np.where(p - np.sign(p) * game.position_error < 0, -1, 1)
        for _ in range(10):
            p = states[:, :axes]
            push = game.max_disturbance * np.sign(swirl * np.roll(p, 1, axis=1) - p)
            states = np.hstack([states, thrust + push]) @ move.T
            least = min(least, np.linalg.norm(states[:, :axes], axis=1).min())
    assert game.keep_out < inner * (1 - 1e-9) <= least < inner * 1.3


@pytest.mark.parametrize("game", GAMES)
def test_each_sampled_path_of_an_accepted_escape_stays_out_until_it_hands_over(game):
    (proof,), nodes = premises.tables(game, "hcw")
    axes, rng = game.dimensions, np.random.default_rng(1)
    speed = np.sqrt(game.keep_out * (game.max_thrust - game.max_disturbance))
    inner = proof["outward"]["inner"]
    times = game.dt * np.arange(1, 11)[:, None, None] / 10
    moves, plans = expm(flight.system(game.mean_motion, axes) * times)[:, : 2 * axes], 0
    for _ in range(25):
        signs = rng.choice([-1, 1], axes)
        index, control = (
            (signs < 0) @ 2 ** np.arange(axes),
            rng.uniform(-1, 1, axes) * game.max_thrust,
        )
        position = rng.uniform(-4, 4, axes) * inner + signs * inner
        heading = rng.normal(0, 0.1, axes) - position / np.linalg.norm(position)

        def steps(share, position=position, heading=heading, control=control, index=index):
            state = tuples(position), tuples(share * speed * heading)
            return check.escape(proof, nodes, state, tuples(control), index)

        low, high = -1.0, 30.0
        if steps(low) < 0 or steps(high) >= 0:
            continue
        for _ in range(30):  # to the fastest approach that is accepted
            middle = (low + high) / 2
            low, high = (middle, high) if steps(middle) >= 0 else (low, middle)
        worst = np.sign(rng.normal(size=(64, axes)))
        errors = np.hstack([worst, np.roll(worst, 1, axis=0)]) * error_bounds(game)
        states = np.append(position, low * speed * heading) + errors
        flips = rng.uniform(0, 3, worst.shape) * steps(low)  # a third of the pushes turn round
        waiting = np.ones(len(states), bool)
        for step in range(steps(low) + 1):
            thrust = signs * game.max_thrust if step else control
            pushes = thrust + np.where(step <= flips, worst, -worst) * game.max_disturbance
            path = np.hstack([states, pushes]) @ moves.swapaxes(1, 2)
            assert np.linalg.norm(path[:, waiting, :axes], axis=-1).min() > game.keep_out
            states = path[-1]
            for row in np.flatnonzero(waiting & can_brake(proof, states)):
                lie = -np.tile(np.sign(states[row, :axes]), 2) * error_bounds(game)  # looks worse
                estimate = tuple(map(tuples, np.split(states[row] + lie, 2)))
                waiting[row] = not check.can_hand_over(proof, nodes, estimate)
            if not waiting.any():
                break
        assert can_brake(proof, states[waiting]).all()  # their steps have run out
        plans += 1
    assert plans >= 5


@pytest.mark.parametrize("game", GAMES)
def test_a_hand_over_holds_for_every_truth_behind_the_estimate(game):
    (proof,), nodes = premises.tables(game, "hcw")
    axes, rng = game.dimensions, np.random.default_rng(2)
    gain, inner = proof["outward"]["gain"], proof["outward"]["inner"]
    sizes = np.repeat([2 * inner, np.sqrt(gain * inner)], axes)
    drawn = rng.uniform(-1, 1, (1000, 2 * axes)) * sizes
    taken = [check.can_hand_over(proof, nodes, tuple(map(tuples, np.split(x, 2)))) for x in drawn]
    assert 0.2 < np.mean(taken) < 0.95
    errors = rng.choice([-1, 1], (64, 1, 2 * axes)) * error_bounds(game)
    assert can_brake(proof, drawn[taken] + errors).all()
