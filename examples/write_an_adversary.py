"""Write your own Player 2.

Run this file, or get a report:

    hcwgym compare --policy ram --adversary examples/write_an_adversary.py:ambush
"""

import numpy as np

import agents


def ambush(state, control, rng):
    """Drift at random until Player 1 is near, then pull it in.

    `state` is Player 1's, relative to Player 2, in m and m/s, with x along-track and y radial.
    `control` is the thrust that Player 1 holds for this step. Return the relative acceleration
    in m/s², which the env clips to `max_disturbance`. Draw from `rng`, so that seeds repeat.
    """
    position = state[: len(control)]
    if np.linalg.norm(position) > 600:
        return rng.uniform(-0.01, 0.01, len(control))
    return -np.sign(position)


if __name__ == "__main__":
    # With Gymnasium alone: gym.make("hcwgym/Transfer-v0", adversary=ambush)
    scenario = agents.Scenario("Transfer", adversary=ambush)
    print(agents.compare(scenario, "ram", episodes=20))
