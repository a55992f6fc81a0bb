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
        return on_sphere(craft, task.dimensions, (SLOT + uniform(craft)) * task.keep_out), drift
