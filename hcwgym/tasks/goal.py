"""What the four easy tasks share: one fixed goal on the along-track axis."""

from typing import Any

from hcwgym.core.checks import Floats
from hcwgym.core.jit import Record, inline
from hcwgym.game import Game
from hcwgym.physics import vectors as vec
from hcwgym.physics.draws import in_box
from hcwgym.physics.vectors import State, Vector
from hcwgym.tasks.compiled import CompiledTask, Score
from hcwgym.tasks.task import SLOT, along_track

_FUEL_SHARE = 0.1  # of the reward, at full thrust on every axis


class GoalTask(CompiledTask):
    """Pays R / (R + distance to the goal), less a share for fuel. Lengths are in keep-out radii."""

    goal, slot, tolerance = SLOT, SLOT, 0.5

    def goal_position(self, game: Game) -> Floats:
        return along_track(self.goal, game)

    def goal_radius(self, game: Game) -> float:
        return self.tolerance * game.keep_out

    def slot_position(self, game: Game) -> Floats:
        return along_track(self.slot, game)

    def constants(self, game: Game) -> dict[str, Any]:
        goal = (*map(float, self.goal_position(game)), 0.0)[:3]
        return super().constants(game) | {"goal": goal, "tolerance": float(self.goal_radius(game))}

    @staticmethod
    @inline
    def score(
        task: Record, craft: Record, state: Floats, share: Vector, steps: int, memory: Floats
    ) -> Score:
        position = vec.get(state, 0, task.dimensions)
        distance = vec.norm(vec.add(position, vec.load(task.goal), -1.0))
        # Fuel scales the reward and is not subtracted, so staying always pays more than leaving.
        thrift = 1.0 - _FUEL_SHARE * vec.norm1(share) / task.dimensions
        reward = thrift * task.keep_out / (task.keep_out + distance)
        return reward, False, distance <= task.tolerance


@inline
def near_rest(task: Record, craft: Record, along: float) -> State:
    """A slow start about `along` keep-out radii ahead of Player 2."""
    scatter = in_box(craft, task.dimensions, 0.25 * task.keep_out)
    drift = in_box(craft, task.dimensions, 0.03 * task.speed)
    return vec.add(scatter, (along, 0.0, 0.0), task.keep_out), drift
