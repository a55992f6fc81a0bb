"""The scripted Player 2s, and the navigation errors."""

from hcwgym.core.jit import Record, inline, kernel
from hcwgym.envs.draws import in_box
from hcwgym.envs.rules import PURSUIT, RANDOM, WORST_CASE
from hcwgym.physics import dodge, hcw
from hcwgym.physics.vectors import ZERO, State, Vector, clip, corner, norm, scale


@inline
def push(rules: Record, craft: Record, state: State, control: Vector, given: Vector) -> Vector:
    """Player 2's acceleration for this step, inside its box and its Δv budget."""
    limit, wanted = rules.max_disturbance, given
    if craft.budget <= 0.0:
        return ZERO
    if rules.adversary == RANDOM:
        wanted = in_box(craft, rules.dimensions, limit)
    elif rules.adversary == PURSUIT:
        x, y, z = state[0]  # along the line of sight, as far as the box reaches
        wanted = scale(state[0], -limit / max(abs(x), abs(y), abs(z), 1e-300))
    elif rules.adversary == WORST_CASE:
        # Against the best escape that Player 1 will have once this step's thrust is spent.
        escape = dodge.best(rules.dodge, hcw.advance(rules.step, state, control))[1]
        wanted = scale(corner(escape, rules.dimensions), -limit)
    wanted = clip(wanted, limit)
    burn = norm(wanted) * rules.dt
    if burn > craft.budget:
        wanted = scale(wanted, craft.budget / burn)
    craft.budget -= burn
    return wanted


@kernel
def navigation_error(rules: Record, craft: Record, state: State) -> State:
    """What is added to `state` to give Player 1's estimate."""
    dimensions = rules.dimensions
    if rules.navigation == WORST_CASE:  # the best escape looks as wide as it can
        flattering = corner(dodge.best(rules.dodge, state)[1], dimensions)
        return scale(flattering, rules.position_error), scale(flattering, rules.velocity_error)
    return (
        in_box(craft, dimensions, rules.position_error),
        in_box(craft, dimensions, rules.velocity_error),
    )
