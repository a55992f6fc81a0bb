"""One decision: which thrust goes out.

With `certify`, each thrust that is returned here has an escape that was just stored, is the next
of the stored escape, or comes with none, and is then reported as uncertified.

`tubes` is None where outward escapes do, and `modes` where the settings are the plain ones. numba
then leaves the other branch out, which halves the first run's wait.
"""

from enum import IntEnum

from hcwgym.core.jit import Record, inline, kernel
from hcwgym.physics import dodge, hcw
from hcwgym.physics.vectors import ZERO, Vector, add, corner, load, scale
from shields.automaton import EVADE, NOMINAL, RECOVER, relax, threatened
from shields.control import clearance, manoeuvres, nearest, search
from shields.control.clearance import Grids
from shields.control.memory import follow, store
from shields.control.search import OUTWARD, full
from shields.proof import check
from shields.proof.check import NO_ESCAPE
from shields.proof.steady import Scene, relative
from shields.proof.tube import Nodes, Tubes
from shields.reach.stencil import Singles


class Source(IntEnum):
    """Where a thrust came from."""

    AGENT = 0
    GRID = 1  # the optimal evasive control, by the value
    CHECK = 2  # another corner: the check refused the value's, or no escape is left
    STORED = 3  # the escape that was verified on an earlier step
    PD = 4  # an escape mode, or the recovery law
    NEAREST = 5


AGENT, GRID, CHECK, STORED, PD, NEAREST = map(int, Source)
Craft = tuple[Record, Nodes, Grids, Record, Scene]  # rules, nodes, grids, memory, scene


@inline
def _verify(craft: Craft, tubes: Tubes | None, control: Vector, index: int) -> bool:
    """Whether `control` has an escape by one corner. If so, that becomes the stored escape."""
    rules, nodes, _, memory, scene = craft
    if not rules.certify:
        return True
    if tubes is not None:
        return store(
            memory, search.again(rules.proof, tubes, scene, control, (index, 0, index), 0.0)
        )
    steps = check.escape(rules.proof, nodes, relative(scene, 0, rules.dimensions), control, index)
    return store(memory, (index, steps, OUTWARD))


@inline
def _modes_lose(craft: Craft, modes: Singles | None, control: Vector, index: int) -> bool:
    """Whether the escape modes, which are weaker than the optimal control, must start now."""
    rules, state = craft[0], relative(craft[4], 0, craft[0].dimensions)
    if modes is not None and rules.pd_evasion:
        if rules.certify:
            push = add(control, corner(index, rules.dimensions), -rules.pushes[0])
            state = hcw.advance(rules.step, state, push)
        return threatened(rules.guards, manoeuvres.best_escape(rules, modes, state, 0)[0])
    return False


@kernel
def _keeps(craft: Craft, tubes: Tubes, control: Vector, margin: float) -> bool:
    """Whether `control` has a steady escape that keeps `margin`. The stored one is tried first."""
    rules, _, grids, memory, scene = craft
    proof, stored = rules.proof, (memory.corner, memory.steps, memory.then)
    steady = memory.steps != NO_ESCAPE and memory.then != OUTWARD
    if steady and store(memory, search.again(proof, tubes, scene, control, stored, margin)):
        return True
    if store(memory, search.plain(proof, tubes, scene, control, False, memory.optimal, margin)):
        return True
    # A switch serves to thread between objects, and seldom beats the best corner against one.
    tries = 1 << rules.dimensions if rules.objects > 1 else 1
    return clearance.each_alone(rules, grids, scene, control, margin) and store(
        memory, search.switched(proof, tubes, scene, control, False, memory.optimal, tries, margin)
    )


@inline
def _allowed(craft: Craft, tubes: Tubes | None, modes: Singles | None, control: Vector) -> bool:
    """Whether `control` keeps the margin and has an escape. Last step's corner is tried first."""
    rules, _, grids, memory, scene = craft
    first, margin = memory.corner, rules.guards.margin
    if tubes is not None and rules.certify:
        losing = _modes_lose(craft, modes, control, memory.optimal)
        return not losing and _keeps(craft, tubes, control, margin)
    for flip in range(1 << rules.dimensions):
        index, steps = first ^ flip, rules.certify  # the textbook switch does not look ahead
        value = clearance.of_corner(rules, grids, scene, control, steps, index, margin)
        if threatened(rules.guards, value):
            continue
        if _modes_lose(craft, modes, control, index):
            return False
        if _verify(craft, tubes, control, index):
            return True
    return False


@kernel
def _correct(craft: Craft, tubes: Tubes | None, wanted: Vector) -> tuple[Vector, bool]:
    """The nearest thrust that is allowed, and whether one was found."""
    rules, _, grids, _, scene = craft
    low, index = nearest.correction(rules, grids, scene, wanted)
    if index < 0:
        return wanted, False
    if _verify(craft, tubes, low, index):
        return low, True
    high = full(rules.proof, index)  # the value was optimistic, so go on toward the corner
    if not _verify(craft, tubes, high, index):
        return wanted, False
    for _ in range(nearest.HALVINGS):
        middle = scale(add(low, high, 1.0), 0.5)
        if _verify(craft, tubes, middle, index):
            high = middle
        else:
            low = middle
    return high, True


@kernel
def _evade(craft: Craft, tubes: Tubes | None) -> tuple[Vector, int]:
    """The first full thrust that has an escape, from the optimal one down."""
    rules, nodes, _, memory, scene = craft
    proof, state, index = rules.proof, relative(scene, 0, rules.dimensions), memory.optimal
    optimal = full(proof, index)
    if not rules.certify:
        return optimal, GRID
    if memory.steps > 0 and memory.then == OUTWARD and check.can_hand_over(proof, nodes, state):
        memory.steps = 0  # the stored escape may count on this chance being taken
    if tubes is not None:
        if _verify(craft, tubes, optimal, index):
            return optimal, GRID
        if memory.steps != NO_ESCAPE and memory.then != OUTWARD:
            return follow(proof, memory, state), STORED
        found = search.anew(proof, nodes, tubes, scene, ZERO, True)
    elif memory.steps > 0 and memory.corner == index:  # so this thrust is verified already
        return follow(proof, memory, state), GRID
    else:
        found = search.outward(proof, nodes, state, ZERO, True, index)
    if store(memory, found):
        return full(proof, found[0]), GRID if found[0] == index else CHECK
    if memory.steps != NO_ESCAPE:
        return follow(proof, memory, state), STORED
    if rules.objects == 1 and not rules.delay:  # doomed: miss by the most, whatever the grid says
        index = dodge.best(rules.dodge, state)[1]
    return full(proof, index), CHECK


@inline
def choose(
    craft: Craft, tubes: Tubes | None, modes: Singles | None, wanted: Vector
) -> tuple[Vector, int]:
    """One step of the automaton, from the state last seen: the thrust and its `Source`."""
    rules, _, _, memory, scene = craft
    state, source = relative(scene, 0, rules.dimensions), AGENT
    if memory.mode != NOMINAL:
        value = memory.value
        if modes is not None and rules.pd_evasion:
            value = min(value, manoeuvres.best_escape(rules, modes, state, 0)[0])
        coasted = hcw.advance(rules.step, state, load(rules.hold))
        memory.mode = relax(rules.guards, memory.mode, value, state, coasted)
    if tubes is not None and memory.mode == EVADE and rules.objects > 1 and rules.certify:
        # Among neighbours the way out may need a switch, which the value knows nothing of.
        margin = rules.guards.safe_clearance
        if not rules.pd_recovery and _keeps(craft, tubes, wanted, margin):
            memory.mode, memory.escape_mode = RECOVER, 0
            return wanted, source
    if modes is not None and memory.mode == RECOVER and rules.pd_recovery:
        wanted, source = manoeuvres.recover(rules, state), PD
    # In evade, only the nearest correction lets a thrust through: it is nearest to itself.
    if memory.mode != EVADE or rules.nearest:
        easy = tubes is None and check.clear_of_any_thrust(rules.proof, state, wanted, rules.spare)
        if easy:
            memory.steps, memory.then = 0, OUTWARD
        if easy or _allowed(craft, tubes, modes, wanted):
            memory.escape_mode = 0
            return wanted, source
    memory.mode = EVADE
    if modes is not None:
        if rules.nearest:
            control, found = _correct(craft, tubes, wanted)
            if found:
                return control, NEAREST
        if rules.pd_evasion:
            memory.escape_mode = manoeuvres.best_escape(rules, modes, state, memory.escape_mode)[1]
            control = manoeuvres.escape(rules, state, memory.escape_mode)
            if _verify(craft, tubes, control, memory.optimal):
                return control, PD
    return _evade(craft, tubes)
