"""The hard tasks' references at each level of Traffic, and on Survey against pursuit."""

from collections.abc import Iterator

from agents import Scenario, evaluate

EPISODES = 200
LEVELS = {
    "light": {"neighbours": 4, "neighbour_disturbance": 0.0},
    "default": {},
    "heavy": {"neighbours": 16, "neighbour_disturbance": 0.005},
}


def row(scenario: Scenario, policy: object) -> str:
    flown = evaluate(scenario, policy, EPISODES)
    scores = "".join(f"{name} {values.mean():.2f}, " for name, values in flown.scores.items())
    return (
        f"return {flown.returns.mean():.2f}, {scores}Δv {flown.delta_v.mean():.3f} m/s, "
        f"success {flown.success.mean():.0%}, overridden {flown.intervention_rate.mean():.1%}, "
        f"entered {flown.entered.sum()} of {EPISODES}, "
        f"uncertified steps {flown.uncertified_steps.sum()}"
    )


def run(repeats: int) -> Iterator[tuple[str, str]]:
    for policy in "classical", "trained":
        for level, game in LEVELS.items():
            yield f"Traffic, {level}, {policy}", row(Scenario("Traffic").updated(game), policy)
        yield f"Survey, pursuit, {policy}", row(Scenario("Survey", adversary="pursuit"), policy)
