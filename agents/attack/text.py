"""An attack's results as plain lines, which can be printed while it runs."""

import shlex
from pathlib import Path

from agents.attack.campaign import GameResult
from agents.attack.findings import Case, Findings

# A game's settings, by their heading.
_GAME = {
    "n rad/s": "mean_motion",
    "u m/s²": "max_thrust",
    "d m/s²": "max_disturbance",
    "keep-out m": "keep_out",
    "dt s": "dt",
}
# These have a column only where some game may have them.
_OPTIONAL = {
    "error m": "position_error",
    "error m/s": "velocity_error",
    "delay": "delay",
    "u error": "thrust_error",
    "neighbours": "neighbours",
    "their m/s²": "neighbour_disturbance",
}
_RESULTS = ("steps", "entries", "clearance m")
_FAULTS = {
    "entry": "An entry",
    "lapse": "A loss of `certified` within the shield's range",
    "false_alarm": "A false `unexpected`",
}


def row(result: GameResult, heading: bool, sampled: bool) -> str:
    """One game's line of the table, under the table's heading if asked."""
    game, found = result.scenario.game, result.findings
    shown = {name for name in _OPTIONAL.values() if getattr(game, name)}
    shown |= {"delay", "thrust_error", "neighbours", "neighbour_disturbance"} if sampled else set()
    names = _GAME | {title: name for title, name in _OPTIONAL.items() if name in shown}
    cells = [f"{getattr(game, name):g}" for name in names.values()]
    tried = f"{found.steps:,}", f"{found.entries:,}", f"{found.least_clearance:.3g}"
    lines = [[*names, *_RESULTS]] * heading + [
        [*cells, *(tried if result.attacked else ["refused"])]
    ]
    return "\n".join(" ".join(f"{cell:>11}" for cell in line) for line in lines)


def coverage(results: list[GameResult]) -> str:
    """How many games and shields were attacked, and how many the shield refused."""
    attacked = [result for result in results if result.attacked]
    shields = sum(len(result.attacked) for result in attacked)
    noun = "shield" if results[0].scenario.filter is None else "filter"
    lines = [f"\nAttacked {_some(shields, noun)} on {_some(len(attacked), 'game')}."]
    if refused := [result for result in results if result.refused]:
        games, others = len(results) - len(attacked), sum(len(r.refused) for r in attacked)
        lines.append(
            f"Refused, and not counted: {_some(games, 'game')}, and {_some(others, 'shield')} on "
            f"the others. The first reason: {refused[0].refused[0][1]}"
        )
    return "\n".join(lines)


def totals(found: Findings) -> str:
    """What was tried, and what came of it."""
    overridden = found.interventions / max(found.steps, 1)
    lines = {
        "Steps tried": f"{found.steps:,} in {_some(found.episodes, 'episode')}, "
        f"{overridden:.0%} overridden",
        "Uncertified steps": f"{found.uncertified_steps:,} more, outside the guarantee",
        "Entries": f"{found.entries:,}",
        "Lapses": f"{found.lapses:,}",
        "False alarms": f"{found.false_alarms:,}",
        "Least clearance": f"{found.least_clearance:.4g} m" if found.steps else "none measured",
    }
    if found.filter_interventions:
        lines["Overrides"] = (
            f"{found.filter_interventions:,} by the filter, "
            f"{found.shield_interventions:,} by the shield"
        )
    if found.infeasible_steps:
        lines["Infeasible steps"] = f"{found.infeasible_steps:,}"
    if found.room is not None:
        lines["Room given up"] = f"{found.room:.3g} m, to the median rammer"
    return "\n".join(f"{name:<18} {value}" for name, value in lines.items())


def about(case: Case) -> str:
    """What happened in a case."""
    return f"{_FAULTS[case.fault]} at step {len(case.proposals):,} ({case.plan})."


def saved(case: Case, path: Path) -> str:
    """Where a case is, and how to fly it again."""
    return f"{about(case)}\nReplay it: hcwgym attack --replay {shlex.quote(str(path))}"


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
