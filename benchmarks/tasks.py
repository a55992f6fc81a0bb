"""The hard tasks' references, on the episodes that `hcwgym compare` flies."""

from collections.abc import Iterator

from agents import Scenario, evaluate

EPISODES, PLANNED = 200, 20  # the planner takes about a second an episode
LEVELS = {
    "light": {"neighbours": 4, "neighbour_disturbance": 0.0},
    "heavy": {"neighbours": 16, "neighbour_disturbance": 0.005},
}


def row(scenario: Scenario, policy: object, episodes: int = EPISODES) -> str:
    flown = evaluate(scenario, policy, episodes)
    scores = "".join(f"{name} {values.mean():.2f}, " for name, values in flown.scores.items())
    return (
        f"return {flown.returns.mean():.2f}, {scores}Δv {flown.delta_v.mean():.3f} m/s, "
        f"success {flown.success.mean():.0%}, overridden {flown.intervention_rate.mean():.1%}, "
        f"entered {flown.entered.sum()} of {episodes}, "
        f"uncertified steps {flown.uncertified_steps.sum()}"
    )


def run(repeats: int) -> Iterator[tuple[str, str]]:
    for task in "Traffic", "Survey", "Avoid":
        for policy in "coast", "pd", "classical", "trained":
            yield f"{task}, {policy}", row(Scenario(task), policy)
        yield f"{task}, planner", row(Scenario(task), "planner", PLANNED)
    for policy in "classical", "trained":
        for level, game in LEVELS.items():
            yield f"Traffic, {level}, {policy}", row(Scenario("Traffic").updated(game), policy)
        yield f"Survey, pursuit, {policy}", row(Scenario("Survey", adversary="pursuit"), policy)
    yield "Traffic, pd, no shield", row(Scenario("Traffic").bare(), "pd")
    yield "Traffic, pd, nearest", row(Scenario("Traffic").updated(correction="nearest"), "pd")
    for policy in "coast", "trained":
        yield f"Avoid, {policy}, the planner's episodes", row(Scenario("Avoid"), policy, PLANNED)
