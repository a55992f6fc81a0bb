"""Attack many shields on many games."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from agents.attack.findings import Findings
from agents.attack.flight import NO_SHIELD, Arena
from agents.attack.games import sampled_games, shield_variants
from agents.attack.search import NO_START, search
from agents.scenario import Scenario, flatten
from hcwgym.core import checks
from shields.reach.progress import bar

_REFUSALS_IN_A_ROW = 100


@dataclass
class GameResult:
    """One game's findings, by the shield settings that were varied, and the refusals."""

    scenario: Scenario
    attacked: list[tuple[dict[str, Any], Findings]] = field(default_factory=list)
    refused: list[tuple[dict[str, Any], str]] = field(default_factory=list)

    @property
    def findings(self) -> Findings:
        return sum((findings for _, findings in self.attacked), Findings())

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        scenario = self.scenario.to_dict()
        return {
            **{name: scenario[name] for name in ("game", "dynamics", "inclination", "shield")},
            **self.findings.to_dict(),
            "attacked": [variant | found.to_dict() for variant, found in self.attacked],
            "refused": [variant | {"reason": reason} for variant, reason in self.refused],
        }


def campaign(
    settings: Mapping[str, Any],
    steps: int,
    seed: int,
    games: int | None = None,
    every_shield: bool = False,
    noisy: bool = False,
) -> Iterator[GameResult]:
    """Share `steps` between shields, and yield each game as it ends.

    With `games`, sample until so many were attacked: `settings` then pins what it names. A
    sampled game that the shield refuses is yielded too, with nothing attacked.
    """
    pinned, seed = flatten(settings), checks.count("seed", seed, least=0)
    base = Scenario().updated(pinned)
    if base.shield is None:
        raise ValueError(NO_SHIELD)
    if noisy and games is None:
        raise ValueError(
            "--noisy is for sampled games. Add --games N, or give one game's --position-error "
            "and --velocity-error."
        )
    if games is not None and "grid" in pinned:
        raise ValueError("A value grid fits one game. Give either --grid or --games.")
    variants: list[dict[str, Any]] = [{}]
    if every_shield or games is not None:
        variants = shield_variants(pinned, base.game.dimensions)
    wanted = 1 if games is None else checks.count("games", games)
    share = math.ceil(checks.count("steps", steps) / wanted)
    draws = iter([{}]) if games is None else sampled_games(seed, noisy, pinned)
    seeds, refusals = itertools.count(seed * 1_000_000), 0
    while wanted:
        result, built = GameResult(base.updated(next(draws))), []
        for variant in variants:
            scenario = result.scenario.updated({k: v for k, v in variant.items() if k != "blind"})
            try:
                built.append((variant, Arena(scenario, "blind" in variant)))
            except ValueError as error:
                result.refused.append((variant, str(error)))
        with bar("Attacking", share, None if built else False) as progress:
            for variant, arena in built:
                each = math.ceil(share / len(built))
                findings = search(arena, each, next(seeds), progress)
                if findings.steps:
                    result.attacked.append((variant, findings))
                else:
                    result.refused.append((variant, NO_START))
        wanted, refusals = (wanted - 1, 0) if result.attacked else (wanted, refusals + 1)
        if refusals and games is None:
            raise ValueError(result.refused[0][1])
        if refusals == _REFUSALS_IN_A_ROW:
            raise ValueError(
                f"The shield refused {refusals} sampled games in a row. "
                f"The last reason: {result.refused[0][1]}"
            )
        yield result
