"""Get as near to Player 2 as can be: the reward pulls into the keep-out."""

from hcwgym.core.jit import Record, inline
from hcwgym.physics.draws import on_sphere, uniform
from hcwgym.physics.vectors import State
from hcwgym.tasks.goal import GoalTask, near_rest
from hcwgym.tasks.task import SLOT


class Inspect(GoalTask):
    goal, slot, tolerance = 0.0, 1.5, 2.0

    @staticmethod
    @inline
    def draw(task: Record, craft: Record) -> State:
        drift = near_rest(task, craft, 0.0)[1]
        position = on_sphere(craft, task.dimensions, (SLOT + uniform(craft)) * task.keep_out)
        n = task.mean_motion
        if 3.0 * n * n * task.keep_out > task.max_thrust:
            # From rest, the tide would throw so weak a craft out of the area. This path is closed.
            return position, (drift[0] - 2.0 * n * position[1], drift[1], drift[2])
        return position, drift
