"""Where each task's episodes begin."""

from hcwgym.core.jit import Record, inline, kernel
from hcwgym.envs.draws import in_box, on_sphere, uniform
from hcwgym.envs.rules import CONJUNCTION, INSPECT, TRANSFER
from hcwgym.physics import dodge, hcw
from hcwgym.physics.vectors import ZERO, State, add
from hcwgym.tasks import SLOT

_TRIES = 64


@inline
def _draw(rules: Record, craft: Record) -> State:
    dimensions, radius = rules.dimensions, rules.keep_out
    scatter = in_box(craft, dimensions, 0.25 * radius)
    if rules.task == CONJUNCTION:
        # Pick the collision, then run time backward.
        speed = (5.5 + 1.5 * uniform(craft)) * radius / -rules.rewind[1]
        return hcw.advance(rules.rewind, (scatter, on_sphere(craft, dimensions, speed)), ZERO)
    drift = in_box(craft, dimensions, 0.03 * rules.speed)
    if rules.task == INSPECT:
        return on_sphere(craft, dimensions, (SLOT + uniform(craft)) * radius), drift
    side = -1.0 if rules.task == TRANSFER else 1.0
    return add(scatter, (side * SLOT, 0.0, 0.0), radius), drift


@kernel
def sample(rules: Record, craft: Record) -> State:
    """A start that can be escaped with a keep-out radius to spare.

    Thrusters so weak that no draw has that much get the roomiest draw.
    """
    roomiest, choice = -1.0, (ZERO, ZERO)
    for _ in range(_TRIES):
        state = _draw(rules, craft)
        room = dodge.best(rules.dodge, state)[0]
        if room > roomiest:
            roomiest, choice = room, state
        if room >= 2.0 * rules.keep_out:
            break
    return choice
