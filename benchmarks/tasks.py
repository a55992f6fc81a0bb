"""The scores on the tasks' own pages: each reference under the shield."""

from collections.abc import Iterator

from agents import Scenario, evaluate

# The episodes that each policy flies. The planners take a second or two for one.
TASKS = {
    "Traffic": {"classical": 1000, "trained": 1000, "mppi": 48},
    "TrafficTank": {"classical": 100, "trained": 100, "planner": 10, "mppi": 30},
    "Avoid-v1": {"coast": 200, "classical": 200, "trained": 200, "planner": 30, "mppi": 30},
    "Survey-v1": {"coast": 200, "classical": 200, "trained": 200, "planner": 10, "mppi": 10},
}
LEVELS = {
    "light": {"neighbours": 4, "neighbour_disturbance": 0.0},
    "heavy": {"neighbours": 16, "neighbour_disturbance": 0.005},
}


def row(scenario: Scenario, policy: str, episodes: int) -> str:
    flown = evaluate(scenario, policy, episodes)
    error = flown.returns.std(ddof=1) / episodes**0.5
    return (
        f"return {flown.returns.mean():.2f} ± {error:.2f}, Δv {flown.delta_v.mean():.3f} m/s, "
        f"success {flown.success.mean():.0%}, overridden {flown.intervention_rate.mean():.1%}, "
        f"entered {flown.entered.sum()} of {episodes}, "
        f"uncertified steps {flown.uncertified_steps.sum()}"
    )


def run(repeats: int) -> Iterator[tuple[str, str]]:
    for task, policies in TASKS.items():
        for policy, episodes in policies.items():
            yield f"{task}, {policy}", row(Scenario(task), policy, episodes)
    for level, game in LEVELS.items():
        for policy in "classical", "trained":
            scenario = Scenario("Traffic").updated(game)
            yield f"Traffic, {level}, {policy}", row(scenario, policy, 200)
