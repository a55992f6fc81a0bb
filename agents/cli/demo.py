"""`hcwgym demo`: the comparison to see first."""

import sys
from pathlib import Path
from typing import Any

from agents.cli.compare import Episodes, Report, run
from agents.cli.options import Json, Seed, with_settings
from hcwgym import Game


@with_settings("task", "game", "dynamics")
def demo(
    settings: dict[str, Any],
    episodes: Episodes = 100,
    seed: Seed = 0,
    out: Report = Path("hcwgym-demo.html"),
    as_json: Json = False,
) -> None:
    """See policies hit the keep-out without the shield, and stay out with it. Needs no training."""
    from agents.scenario import Scenario

    scenario = Scenario().updated(settings | {"shield": True})
    print(
        "The first run compiles the kernels and solves the value grid, in up to a minute.",
        file=sys.stderr,
    )
    # The shipped policies were trained on the default game.
    policies = ["pd", "ram", "trained"] if scenario.game == Game() else ["pd", "ram"]
    run(scenario, policies, episodes, seed, as_json, out)
