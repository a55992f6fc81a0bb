"""A safety filter of your own: brake when the gap is too short to stop in.

hcwgym compare --policy ram --filter examples/write_a_filter.py:make
hcwgym attack --filter examples/write_a_filter.py:make
"""

import gymnasium as gym
import numpy as np

import shields


def make(game):
    """Called once for each env. States and thrusts are in SI units."""
    braking, axes = game.max_thrust - game.max_disturbance, game.dimensions

    def brake(state, control):
        for position, velocity in state.reshape(-1, 2, axes):  # Player 2, then any neighbours
            distance = np.linalg.norm(position)
            closing = max(-position @ velocity / distance, 0.0) + 2 * game.max_thrust * game.dt
            if closing**2 / (2 * braking) + closing * game.dt > distance - game.keep_out:
                return game.max_thrust * np.sign(position)
        return control

    return brake


if __name__ == "__main__":
    env = shields.FilterWrapper(gym.make("hcwgym/Transfer-v0", adversary="pursuit"), make)
    _, info = env.reset(seed=0)
    entries = overrides = 0
    for _ in range(199):
        *_, info = env.step(-np.sign(info["state"][:2]))  # straight at Player 2
        entries, overrides = entries + info["cost"], overrides + info["intervened"]
    print(f"{entries:.0f} steps inside the keep-out, and {overrides} overrides")
