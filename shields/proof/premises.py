"""Turn a game into the tables that the escape checks read, or say why it has no authority."""

import functools
import math

import numpy as np

from hcwgym.game import MAX_DELAY, Game, time_scale
from hcwgym.physics import hcw
from hcwgym.tasks import AREA
from shields.proof import monitor, outward, terminal, tube
from shields.proof.model_error import model_error
from shields.proof.steady import SWITCHES

# Where a field has two entries, they are for Player 2 and for a neighbour.
PROOF = np.dtype(
    [(name, "i8") for name in ("dimensions", "objects", "delay")]
    + [(name, "f8") for name in ("mean_motion", "max_thrust", "dt", "radius", "push")]
    + [(name, "f8") for name in ("position_error", "velocity_error")]  # as Euclidean lengths
    + [("range", "f8"), ("speed_limit", "f8")]  # of the bound on the model error
    + [("disturbances", "f8", 2), ("limits", "f8", (2, *monitor.SHAPE))]
    # Of outward escapes: out to where they are preferred, and the node at which a step ends.
    + [("near", "f8"), ("switch", "i8"), ("outward", outward.OUTWARD)]
    # Of steady escapes: the last node's time, the first stride, and flows back from each phase.
    + [("horizon", "f8"), ("stride", "i8"), ("rewinds", "f8", (MAX_DELAY + 2, hcw.FLOW_SIZE))]
    + [("switches", "i8", SWITCHES), ("switch_rewinds", "f8", (SWITCHES, hcw.FLOW_SIZE))]
)
STRONG = 1.3 * AREA  # keep-out radii within which a strong craft's net thrust beats the orbit
_ROUNDING = 1e-6  # of the keep-out
_LONGEST = 600.0  # radians of orbit that a steady escape may take to be out for good


@functools.lru_cache(maxsize=32)
def tables(game: Game, dynamics: str) -> tuple[np.ndarray, tube.Nodes]:
    """A one-element `PROOF` array and the outward escape's nodes. They are shared: do not write.

    In a game with no outward escapes, `near` and the outward law's constants are zero.
    """
    error = model_error(game, dynamics)
    bounds = _disturbances(game, dynamics, error.acceleration)
    n, dt, root = game.mean_motion, game.dt, math.sqrt(game.dimensions)
    radius, horizon, near = game.keep_out * (1 + _ROUNDING), 0.0, 0.0
    law = None if game.delay or game.neighbours else outward.constants(game, bounds[0], radius)
    if law is None or law["outer"] < STRONG * game.keep_out:
        law = np.zeros((), outward.OUTWARD)
    else:
        # Long enough to brake or to pass from anywhere in range. The orbit curls a held thrust.
        net = game.max_thrust - bounds[0]
        horizon = 2 * math.sqrt(2 * law["outer"] / net) + 4 * game.velocity_error / net
        near = max(law["outer"] / 2, 1.15 * AREA * game.keep_out)
    horizon = min(horizon, 3 / n if n else math.inf) + 2 * dt
    push = (game.max_thrust + max(bounds)) * root
    nodes = tube.nodes(game, max(bounds), tube.schedule(game, push, horizon))
    times = _steady_steps(game, max(bounds)) * dt
    turn = min(time_scale(game), 1 / n if n else math.inf)
    longest = max(6 * turn / dt, SWITCHES)
    switches = np.maximum(np.geomspace(longest / 60, longest, SWITCHES), np.arange(SWITCHES) + 1)
    values = {
        "dimensions": game.dimensions,
        "objects": 1 + game.neighbours,
        "delay": game.delay,
        "mean_motion": n,
        "max_thrust": game.max_thrust,
        "dt": dt,
        "radius": radius,
        "push": nodes["push"][0],
        "position_error": game.position_error * root,
        "velocity_error": game.velocity_error * root,
        "range": error.radius,
        "speed_limit": error.speed,
        "disturbances": bounds,
        "limits": [monitor.limits(game, bound) for bound in bounds],
        "near": near,
        "switch": np.argmax(nodes["steps"] == 1),
        "outward": law,
        "horizon": times[-1],
        "stride": max(np.searchsorted(times, min(1.5 * turn, 0.5 / n if n else math.inf)), 1),
        "rewinds": hcw.flow(n, -dt * np.arange(MAX_DELAY + 2)),
        "switches": np.floor(switches),
        "switch_rewinds": hcw.flow(n, -dt * (game.delay + 1 + np.floor(switches))),
    }
    return np.array([tuple(values[name] for name in PROOF.names or ())], PROOF), nodes


@functools.lru_cache(maxsize=8)
def tubes(game: Game, dynamics: str) -> tube.Tubes:
    """The steady escape's nodes. They are shared: do not write to them."""
    proof = tables(game, dynamics)[0]
    bounds = proof["disturbances"][0, : 2 if game.neighbours else 1].tolist()
    steps = _steady_steps(game, max(bounds))
    table = np.array([tube.nodes(game, bound, steps) for bound in bounds])
    for nodes in table:
        terminal.tabulate(proof, nodes)
    return table


def _steady_steps(game: Game, disturbance: float) -> np.ndarray:
    """The node times of a steady escape, in steps. A longer table only certifies more states."""
    n, net = game.mean_motion, game.max_thrust - disturbance
    if n < terminal.SLOWEST:
        horizon = 4 * math.sqrt(2 * outward.FARTHEST * game.keep_out / net)
    else:  # several times what `terminal.time` gives for a craft in the operating area
        angle = 8 * game.max_thrust / net + 2 * n * math.sqrt(AREA * game.keep_out / net)
        horizon = min(8 * math.pi + angle, _LONGEST) / n
    # A weak craft's path is bent by the orbit far more than by the thrust.
    push = (game.max_thrust + disturbance) * math.sqrt(game.dimensions)
    last_switch = (game.delay + 1 + SWITCHES) * game.dt
    return tube.schedule(game, push + 30 * n * n * game.keep_out, horizon + last_switch)


def _disturbances(game: Game, dynamics: str, model: float) -> tuple[float, float]:
    """All that may be added to a command on one axis, for Player 2 and for a neighbour."""
    thrust, actuation = game.max_thrust, game.thrust_error * game.max_thrust
    names = "max_disturbance", "neighbour_disturbance" if game.neighbours else "max_disturbance"
    for name in names:
        push = getattr(game, name)
        if push >= thrust:
            who = "Player 2" if name == "max_disturbance" else "neighbour"
            raise ValueError(
                f"No shield exists for {name}={push:g} with max_thrust={thrust:g}: a {who} as "
                f"strong as Player 1 can cancel every escape. Make {name} the smaller, or use the "
                "bare env."
            )
        if push + actuation >= thrust:
            raise ValueError(
                f"thrust_error={game.thrust_error:g} may take {actuation:.3g} m/s², which leaves "
                f"no net authority: max_thrust − {name} is {thrust - push:.3g} m/s². "
                f"Keep thrust_error well under {1 - push / thrust:.3g}."
            )
        if push + actuation + model >= thrust:
            raise ValueError(
                f"With dynamics={dynamics!r} the model error over the operating area may reach "
                f"{model:.3g} m/s², which leaves no net authority: Player 1 has "
                f"{thrust - push - actuation:.3g} m/s² to spare. Raise max_thrust or cut keep_out."
            )
    first, second = (getattr(game, name) + actuation + model for name in names)
    return first, second
