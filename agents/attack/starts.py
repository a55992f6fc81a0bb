"""Certified starts, most of them a hair from being refused."""

import numpy as np
from scipy.linalg import expm

from agents.attack.plans import STARTS, Plans, spread
from agents.attack.referee import hcw_generator
from hcwgym.core.checks import Floats
from hcwgym.game import Game, time_scale
from shields import Shield

_BOUNDARY, _FAST, _FAR, _SURFACE = range(len(STARTS))
# Speeds, in keep-out radii per time scale. The default value grid ends at 3.8.
_SPEEDS = {_BOUNDARY: (0.3, 4.0), _FAST: (4.0, 60.0), _FAR: (0.05, 8.0), _SURFACE: (1e-3, 30.0)}
_FAR_RADII = 11.0, 200.0  # the default grid's corner is 10.6 keep-out radii away
_STRIDES, _HALVINGS = 24, 20
_spread = getattr(spread, "py_func", spread)  # numpy runs the kernel's own source


def certified_starts(shield: Shield, plans: Plans) -> Floats:
    """The estimate that each plan starts from, or NaN where the shield certifies none."""
    game, axes = shield.game, shield.game.dimensions
    columns = [*range(axes), *range(3, 3 + axes)]
    rewind = -0.5 * time_scale(game) * hcw_generator(game.mean_motion)[np.ix_(columns, columns)]
    swell = np.diag(np.repeat([0.1, 0.0], axes))
    states = np.full((len(plans), 2 * axes), np.nan)
    for kind in np.unique(plans["start"]):
        rows = plans["start"] == kind
        seeds = _seeds(game, shield.range, kind, plans["genes"][rows])
        if kind == _FAR:
            states[rows] = np.where(shield.is_certified(seeds)[:, None], seeds, np.nan)
        else:
            states[rows] = _first_certified(shield, seeds, swell if kind == _SURFACE else rewind)
    return states


def _seeds(game: Game, reach: float, kind: int, genes: Plans) -> Floats:
    """A far state that is closing, one that skims the keep-out, or the moment of a collision."""
    place, heading = (_unit(genes[name][:, : game.dimensions]) for name in ("place", "heading"))
    outward = np.sum(place * heading, axis=1, keepdims=True)
    radius = game.keep_out
    if kind == _FAR:
        farthest = min(_FAR_RADII[1] * radius, reach)
        distance = _spread(genes["distance"], min(_FAR_RADII[0] * radius, farthest / 2), farthest)
        heading = heading - 2 * np.maximum(outward, 0) * place
    elif kind == _SURFACE:
        distance = np.full(len(genes), 0.999 * radius)
        heading = heading - np.minimum(outward, 0) * place
    else:  # deep enough that the search cannot settle for starting on the surface
        distance = 0.9 * radius * np.abs(genes["distance"])
    speed = _spread(genes["speed"], *_SPEEDS[kind]) * radius / time_scale(game)
    return np.hstack([place * distance[:, None], heading * speed[:, None]])


def _unit(genes: Floats) -> Floats:
    """Directions. Some lie exactly on an axis, where the sign of a coordinate is undecided."""
    vectors = np.sign(genes) * np.maximum(np.abs(genes) - 0.1, 0)
    vectors[~vectors.any(axis=1), 0] = 1.0
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _first_certified(shield: Shield, doomed: Floats, generator: Floats) -> Floats:
    """Carry each state along exp(`generator` · s) to where the shield first certifies it."""
    doomed, found = doomed.copy(), np.full_like(doomed, np.nan)

    def advance(rows: np.ndarray, flow: Floats) -> None:
        tried = doomed[rows] @ flow.T
        passed = shield.is_certified(tried)
        found[rows[passed]], doomed[rows[~passed]] = tried[passed], tried[~passed]

    stride = expm(generator)
    for _ in range(_STRIDES):
        if len(waiting := np.flatnonzero(np.isnan(found[:, 0]))):
            advance(waiting, stride)
    if len(bracketed := np.flatnonzero(~np.isnan(found[:, 0]))):
        for flow in expm(generator * 0.5 ** np.arange(1, _HALVINGS + 1)[:, None, None]):
            advance(bracketed, flow)
    return found
