"""Safety filters: anything that takes a state and a proposed thrust, and returns a thrust.

    def make(game):                                # called once for each env
        return lambda state, control: control      # m/s² in and out

docs/filters.md has the whole interface, and compares the built-in filters.
"""

import functools
from collections.abc import Callable
from typing import Any

from hcwgym.core import checks, loading
from hcwgym.game import Game, as_game
from shields.filters.barrier import Barrier, RobustBarrier
from shields.filters.batch import Batch
from shields.filters.predictive import Predictive
from shields.filters.shielded import Overriding, Pairwise, Supervised, overrides_filter
from shields.shield import Shield

__all__ = ["NAMES", "build"]

_BUILT_IN: dict[str, Callable[..., Any]] = {
    "shield": Shield,
    "grid_switch": functools.partial(Shield, certify=False),
    "pairwise": Pairwise,
    "cbf": Barrier,
    "robust_cbf": RobustBarrier,
    "predictive": Predictive,
}
NAMES = tuple(_BUILT_IN)


def canonical(make: Any) -> Any:
    """`make` checked: a built-in's own spelling, "module:name" with a whole path, or the object."""
    if callable(make) or isinstance(make, Shield):
        return make
    if not isinstance(make, str):
        raise TypeError(
            f'A filter is a function or class make(game), "file.py:make", or one of '
            f"{', '.join(NAMES)}. Got {make!r}."
        )
    if loading.is_function(make) or make.endswith((".py", ".py:")):
        return loading.canonical("filter", make, NAMES)
    try:
        return checks.choice("filter", make.replace("-", "_"), NAMES)
    except ValueError as error:
        raise ValueError(f"{error} file.py:make will do too.") from None


def build(
    make: Any, game: Game | None = None, count: int = 1, dynamics: str = "hcw", **settings: Any
) -> Batch:
    """The filter `make` for `count` envs, ready for their first step. `settings` go to `make`."""
    make, game, count = canonical(make), as_game(game), checks.count("count", count)
    name = make if isinstance(make, str) else loading.name_of(getattr(make, "func", make))
    if isinstance(make, str):
        make = _BUILT_IN.get(make) or loading.function(make)
    if getattr(make, "func", make) is Shield:  # one compiled shield can serve every env
        make, settings = make(game, **{"dynamics": dynamics} | settings), {}
    if isinstance(make, Shield):
        if settings:
            raise ValueError(f"Pass {', '.join(settings)} to the Shield itself.")
        make = functools.partial(_of_shield, make, count)
    return Batch(name, make, game, count, dynamics, settings)


def _of_shield(shield: Shield, envs: int, game: Game) -> Overriding | Supervised:
    return Overriding(shield) if overrides_filter(shield) else Supervised(shield, envs)
