"""Cross to the slot from the far side of the keep-out."""

from hcwgym.core.jit import Record, inline
from hcwgym.physics.vectors import State
from hcwgym.tasks.goal import GoalTask, near_rest
from hcwgym.tasks.task import SLOT


class Transfer(GoalTask):
    @staticmethod
    @inline
    def draw(task: Record, craft: Record) -> State:
        return near_rest(task, craft, -SLOT)
