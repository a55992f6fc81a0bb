"""Answers that the solver did not produce: scipy's, and a slow scheme from the textbooks."""

from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.linalg import expm

from shields import laws
from shields.reach import Grid

REFERENCE = Path(__file__).parents[2] / "data" / "reference-values.csv"
CORNERS = {"++": (1, 1), "-+": (-1, 1), "+-": (1, -1), "--": (-1, -1)}


def reference():
    table = np.loadtxt(REFERENCE, delimiter=",", skiprows=1)
    return table[:, :4], table[:, 4]


def centred(reach, speed, places, speeds):
    high = np.array([reach, reach, speed, speed])
    return Grid(-high, high, (places, places, speeds, speeds))


def nodes(grid):
    return np.stack(np.meshgrid(*grid.axes, indexing="ij"), axis=-1)


def closing(grid, count):
    """Approaching states from the middle of a grid."""
    states = np.random.default_rng(0).uniform(-1, 1, (count, 4)) * grid.high
    states *= [0.45, 0.45, 0.66, 0.66]
    states[:, 2:] *= -np.sign((states[:, :2] * states[:, 2:]).sum(axis=1, keepdims=True))
    return states


def drift(n):
    return np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, -2 * n], [0, 3 * n * n, 2 * n, 0]])


def pd_thrust(game, mode, states):
    waypoint = np.multiply(laws.WAYPOINTS[laws.ESCAPE_MODES.index(mode)], game.keep_out)
    kp, kd = laws.EVASIVE_GAINS
    wanted = kp * (waypoint - states[..., :2]) - kd * states[..., 2:]
    return np.clip(wanted, -game.max_thrust, game.max_thrust)


def flown(game, mode, states, horizon, push=(0.0, 0.0)):
    """The least clearance along scipy's closed-loop paths of an escape mode."""

    def rates(_, flat):
        now = flat.reshape(-1, 4)
        change = now @ drift(game.mean_motion).T
        change[:, 2:] += pd_thrust(game, mode, now) + push
        return change.ravel()

    times = np.linspace(0, horizon, 400)
    paths = solve_ivp(rates, (0, horizon), states.ravel(), t_eval=times, rtol=1e-6).y
    return np.hypot(paths[0::4], paths[1::4]).min(axis=1) - game.keep_out


def corner_values(game, states, horizon):
    """The best corner's least distance to all that Player 2 can reach, by support functions."""
    times, system = np.linspace(0, horizon, 300), np.zeros((6, 6))
    system[:4, :4], system[2:4, 4:] = drift(game.mean_motion), np.eye(2)
    flow = expm(times[:, None, None] * system)[:, :2]
    angles = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    along = np.stack([np.cos(angles), np.sin(angles)], axis=1) @ flow
    rate = game.max_disturbance * abs(along[..., 2:4]).sum(axis=-1)
    support = cumulative_trapezoid(rate, times, axis=0, initial=0)
    gains = [along[..., 4:] @ signs * game.max_thrust - support for signs in CORNERS.values()]
    gains, coasting = np.array(gains, np.float32), along[..., :4].astype(np.float32)
    misses = [(coasting @ np.float32(s) + gains).max(axis=2).min(axis=1).max() for s in states]
    return np.maximum(misses, 0) - game.keep_out


def weno_z(v1, v2, v3, v4, v5, epsilon):
    """Osher and Fedkiw's three candidates, with Borges and others' weights."""
    candidates = (
        v1 / 3 - 7 * v2 / 6 + 11 * v3 / 6,
        -v2 / 6 + 5 * v3 / 6 + v4 / 3,
        v3 / 3 + 5 * v4 / 6 - v5 / 6,
    )
    rough = (
        13 / 12 * (v1 - 2 * v2 + v3) ** 2 + (v1 - 4 * v2 + 3 * v3) ** 2 / 4,
        13 / 12 * (v2 - 2 * v3 + v4) ** 2 + (v2 - v4) ** 2 / 4,
        13 / 12 * (v3 - 2 * v4 + v5) ** 2 + (3 * v3 - 4 * v4 + v5) ** 2 / 4,
    )
    gap = abs(rough[0] - rough[2])
    weights = [w * (1 + gap / (r + epsilon)) for w, r in zip((0.1, 0.6, 0.3), rough, strict=True)]
    return sum(w * c for w, c in zip(weights, candidates, strict=True)) / sum(weights)


def textbook(game, grid, horizon, law, steps, epsilon):
    """One law's values in float64, with no symmetry, no flattening and no short cut."""
    states = nodes(grid)
    speeds = states @ drift(game.mean_motion).T
    play = -game.max_disturbance
    if law in CORNERS:
        speeds[..., 2:] += np.multiply(CORNERS[law], game.max_thrust)
    elif law in laws.ESCAPE_MODES:
        speeds[..., 2:] += pd_thrust(game, law, states)
    else:
        play += game.max_thrust
    values = clearance = np.hypot(states[..., 0], states[..., 1]) - game.keep_out

    def differences(values, axis, times):
        """Straight on past the edges, except at first, when the clearance there is known."""
        if values is not clearance:
            widths = [(3, 3) if other == axis else (0, 0) for other in range(4)]
            coast = max(np.linalg.norm(expm(drift(game.mean_motion) * t)[:2, axis]) for t in times)
            steepest = coast * grid.spacing[axis] if law == "brs" else np.inf
            inner = np.diff(values, axis=axis)
            padded = np.pad(np.clip(inner, -steepest, steepest), widths, mode="edge")
            np.moveaxis(padded, axis, 0)[3:-3] = np.moveaxis(inner, axis, 0)
            return padded
        axes = list(grid.axes)
        axes[axis] = grid.low[axis] + grid.spacing[axis] * np.arange(-3, grid.shape[axis] + 3)
        x, y, _, _ = np.meshgrid(*axes, indexing="ij")
        return np.diff(np.hypot(x, y), axis=axis)

    def euler(values, step):
        result = values.copy()
        for axis, spacing in enumerate(grid.spacing):
            padded = differences(values, axis, np.array([step, step + 1]) * horizon / steps)
            d = [padded.take(range(k, k + grid.shape[axis]), axis) for k in range(6)]
            behind, ahead = weno_z(*d[:5], epsilon), weno_z(*d[:0:-1], epsilon)
            width = abs(play) if axis > 1 else 0.0
            low, high = speeds[..., axis] - width, speeds[..., axis] + width
            options = [
                s * np.where(s > 0, ahead, behind) for s in (low, high, np.clip(0, low, high))
            ]
            result += horizon / steps / spacing * (np.max if play > 0 else np.min)(options, axis=0)
        return result

    for step in range(steps):
        ceiling = np.inf if law == "brs" else clearance if law in CORNERS else values
        first = np.clip(euler(values, step - 1), -game.keep_out, ceiling)
        second = np.clip(3 / 4 * values + euler(first, step) / 4, -game.keep_out, ceiling)
        values = np.clip(values / 3 + 2 / 3 * euler(second, step), -game.keep_out, ceiling)
    return values
