"""Leave a collision course, and reach the slot."""

from typing import Any

from hcwgym.core.jit import Record, inline
from hcwgym.game import Game, time_scale
from hcwgym.physics import hcw
from hcwgym.physics.draws import in_box, on_sphere, uniform
from hcwgym.physics.vectors import ZERO, State
from hcwgym.tasks.goal import GoalTask


class Conjunction(GoalTask):
    def constants(self, game: Game) -> dict[str, Any]:
        n = game.mean_motion
        warning = min(max(5 * time_scale(game), 6 * game.dt), 2 / max(n, 1e-12))
        warning += game.delay * game.dt
        return super().constants(game) | {"rewind": hcw.flow(n, -warning)}

    @staticmethod
    @inline
    def draw(task: Record, craft: Record) -> State:
        """Pick the collision, then run time backward."""
        scatter = in_box(craft, task.dimensions, 0.25 * task.keep_out)
        speed = (5.5 + 1.5 * uniform(craft)) * task.keep_out / -task.rewind[1]
        return hcw.advance(task.rewind, (scatter, on_sphere(craft, task.dimensions, speed)), ZERO)
