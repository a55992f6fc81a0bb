"""Certified starts, most of them a hair from being refused."""

import numpy as np
from scipy.linalg import expm

from agents.attack.plans import PARTNERS, STARTS, Plans, curved, spread
from agents.attack.referee import hcw_generator
from hcwgym.core.checks import Floats
from hcwgym.game import Game, time_scale
from shields import Shield

_BOUNDARY, _FAST, _FAR, _SURFACE, _GAP, _NEAR = range(len(STARTS))
# Speeds, in keep-out radii per time scale. The default value grid ends at 3.8.
_SPEEDS = {
    _BOUNDARY: (0.3, 4.0),
    _FAST: (4.0, 200.0),
    _FAR: (0.05, 8.0),
    _SURFACE: (1e-3, 30.0),
    _GAP: (0.1, 8.0),
    _NEAR: (1e-3, 0.1),
}
_FAR_RADII = 11.0, 1000.0  # the default grid's corner is 10.6 keep-out radii away
_STRIDES, _HALVINGS = 24, 20
_spread = getattr(spread, "py_func", spread)  # numpy runs the kernel's own source


def kinds(game: Game) -> list[int]:
    """The kinds of start that are searched."""
    return [_BOUNDARY, _FAST, _FAR, _SURFACE] + [_GAP] * bool(game.neighbours)


def certified_starts(shield: Shield, plans: Plans) -> Floats:
    """The estimate that each plan starts from, or NaN where the shield certifies none."""
    game, axes = shield.game, shield.game.dimensions
    columns = [*range(axes), *range(3, 3 + axes)]
    rewind = -0.5 * time_scale(game) * hcw_generator(game.mean_motion)[np.ix_(columns, columns)]
    rewind *= 1 + game.delay * game.dt / (_STRIDES / 4 * time_scale(game))
    swell = np.diag(np.repeat([0.1, 0.0], axes))
    states = np.full((len(plans), 1 + game.neighbours, 2 * axes), np.nan)
    for kind in np.unique(plans["start"]):
        rows = plans["start"] == kind
        seeds = _seeds(game, shield.range, kind, plans[rows])
        if kind in (_FAR, _NEAR):
            states[rows] = np.where(_certified(shield, seeds)[:, None, None], seeds, np.nan)
        else:
            states[rows] = _first_certified(shield, seeds, swell if kind == _SURFACE else rewind)
    return states.reshape(len(plans), -1)


def _seeds(game: Game, reach: float, kind: int, plans: Plans) -> Floats:
    """(plans, objects, block): one object in focus, its partners, and a crowd round them."""
    genes, axes = plans["genes"], game.dimensions
    focus = _block(game, reach, kind, genes)
    if not game.neighbours:
        return focus[:, None]
    rng, shape = np.random.default_rng(plans["stream"]), (len(plans), 1 + game.neighbours)
    width = _spread(genes["crowd"], 5.0, 20.0)[:, None] * max(1.0, game.neighbours / 8) ** 0.5
    distances = game.keep_out * (2 + (width - 2) * rng.random(shape) ** (1 / axes))
    places = _unit(rng.normal(size=(*shape, axes))) * distances[..., None]
    velocities = rng.normal(0, 0.3 * game.keep_out / time_scale(game), places.shape)
    if kind == _NEAR:
        velocities *= 0.1
    blocks = np.concatenate([places, velocities], axis=-1)
    # Half the crowds fly with the focus. The others are where Player 1 would dodge to.
    blocks[..., axes:] += ((genes["crowd"] * 8 % 2 < 1)[:, None] * focus[:, axes:])[:, None]
    if kind == _FAR:
        blocks[..., :axes] += focus[:, None, :axes]
    elif kind != _NEAR:  # a pincer: the partners arrive at about the same time
        for index in range(min(PARTNERS, game.neighbours)):
            partner = _block(game, reach, kind, genes["partners"][:, index])
            partner[:, :axes] *= 1.0 if kind in (_SURFACE, _GAP) else 4.0
            blocks[:, 1 + index] = partner
    blocks[:, 0] = focus
    if kind == _GAP:
        blocks[:, 1] = focus * np.repeat([-1.0, 1.0], axes)
    # Player 2 is in focus half the time, and otherwise takes a neighbour's part.
    rows, other = np.arange(len(plans)), np.ceil(np.maximum(genes["focus"], 0) * game.neighbours)
    order = (np.arange(shape[1]) + other[:, None].astype(int)) % shape[1]
    return blocks[rows[:, None], order]


def _block(game: Game, reach: float, kind: int, genes: Plans) -> Floats:
    """The state relative to one object: a far one, one that skims it, or a collision."""
    place, heading = (_unit(genes[name][:, : game.dimensions]) for name in ("place", "heading"))
    outward = np.sum(place * heading, axis=1, keepdims=True)
    radius, (slowest, fastest) = game.keep_out, _SPEEDS[kind]
    if kind == _BOUNDARY:  # a weak craft meets the orbit's own speeds too
        fastest *= max(1.0, game.mean_motion * time_scale(game))
    speed = _spread(genes["speed"], slowest, fastest) * radius / time_scale(game)
    if kind == _FAR:
        farthest = min(_FAR_RADII[1] * radius, reach)
        nearest = min(_FAR_RADII[0] * radius, farthest / 2)
        distance = _spread(genes["distance"], nearest, farthest)
        speed *= np.sqrt(distance / nearest)  # as a thrust over that distance would give
        heading = heading - 2 * np.where(outward < 0.8, np.maximum(outward, 0), 0) * place
    elif kind == _NEAR:
        distance = _spread(genes["distance"], 2.0, 4.0) * radius
        if curved(game):  # anywhere but along-track, a weak craft at rest is swept away
            place = np.where(place[:, :1] < 0, -1.0, 1.0) * np.eye(game.dimensions)[0]
    elif kind == _SURFACE:
        distance = np.full(len(genes), 0.999 * radius)
        heading = heading - np.minimum(outward, 0) * place
    elif kind == _GAP:  # midway through a gap that is shut, or barely open
        distance = _spread(genes["distance"], 0.6, 1.5) * radius
        heading = heading - outward * place
    else:  # deep enough that the search cannot settle for starting on the surface
        distance = 0.9 * radius * np.abs(genes["distance"])
    block = np.hstack([place * distance[:, None], heading * speed[:, None]])
    if kind == _FAR and curved(game):  # half circle their object, and do not drift away from it
        circling = genes["place"][:, 0] > 0
        block[circling, game.dimensions] = -2 * game.mean_motion * block[circling, 1]
    return block


def _unit(genes: Floats) -> Floats:
    """Directions. Some lie exactly on an axis, where the sign of a coordinate is undecided."""
    vectors = np.sign(genes) * np.maximum(np.abs(genes) - 0.1, 0)
    vectors[~vectors.any(axis=-1), 0] = 1.0
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _certified(shield: Shield, blocks: Floats) -> np.ndarray:
    return shield.is_certified(blocks.reshape(len(blocks), -1))


def _first_certified(shield: Shield, doomed: Floats, generator: Floats) -> Floats:
    """Carry each state along exp(`generator` · s) to where the shield first certifies it."""
    doomed, found = doomed.copy(), np.full_like(doomed, np.nan)

    def advance(rows: np.ndarray, flow: Floats) -> None:
        tried = doomed[rows] @ flow.T
        passed = _certified(shield, tried)
        found[rows[passed]], doomed[rows[~passed]] = tried[passed], tried[~passed]

    stride = expm(generator)
    for _ in range(_STRIDES):
        if len(waiting := np.flatnonzero(np.isnan(found[:, 0, 0]))):
            advance(waiting, stride)
    if len(bracketed := np.flatnonzero(~np.isnan(found[:, 0, 0]))):
        for flow in expm(generator * 0.5 ** np.arange(1, _HALVINGS + 1)[:, None, None]):
            advance(bracketed, flow)
    return found
