"""Write your own task: park 400 m above Player 2, from a start below it.

Run this file, or get a report:

    hcwgym compare --task examples/write_a_task.py:Perch --policy pd
"""

import numpy as np

import agents
import hcwgym


class Perch(hcwgym.Task):
    """Arrays have one row for each env: [x, y, vx, vy] in m and m/s, with y radial."""

    max_episode_steps = 100

    def starts(self, game, rng, count):
        return rng.uniform([-100, -900, 0, 0], [100, -700, 0, 0], (count, 4))

    def rewards(self, game, states, controls):
        distance = np.linalg.norm(states[:, :2] - self.goal_position(game), axis=1)
        fuel = np.abs(controls).mean(axis=1) / game.max_thrust
        return (1 - 0.1 * fuel) / (1 + distance / game.keep_out)

    def goal_position(self, game):  # optional: for success, plots and the PD law
        return np.array([0.0, 400.0])


if __name__ == "__main__":
    # With Gymnasium alone: gym.make(hcwgym.register(Perch))
    print(agents.compare(agents.Scenario(Perch), "pd", episodes=20))
