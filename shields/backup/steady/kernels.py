"""The steady backup's answers to the runtime. The value proposes, and `escapes` verifies.

`modes` is None unless the paper's escape modes are flown. numba then leaves their branch out.
"""

from hcwgym.core.jit import Record, inline, kernel
from hcwgym.physics import dodge, hcw
from hcwgym.physics.vectors import ZERO, Vector, add, corner, corner_toward, scale
from shields.backup import legs
from shields.backup.base import (
    CHECK,
    GRID,
    NEAREST,
    NOT_FOUND,
    PD,
    STORED,
    Choice,
    Scene,
    Tables,
    covers_all,
    relative,
)
from shields.backup.steady import clearance, escapes, nearest
from shields.backup.steady import modes as papers
from shields.backup.steady.escapes import Check, full
from shields.reach.stencil import Singles


@inline
def value(tables: Tables, plan: Record, scene: Scene) -> float:
    most, plan.optimal = clearance.best_of_all(tables[0][0], tables[2], scene)
    return most


@inline
def value_of_one(tables: Tables, plan: Record, scene: Scene) -> float:
    most, plan.optimal = clearance.best_of_one(tables[0][0], tables[2], scene)
    return most


@inline
def _is_safe(check: Check, control: Vector, index: int) -> bool:
    """The textbook switch checks nothing."""
    return not check[0].certify or escapes.with_corner(check, control, index, 0.0)


@inline
def _modes_lose(check: Check, modes: Singles | None, control: Vector, margin: float) -> bool:
    """Whether the escape modes, which are weaker than the optimal control, must start now."""
    if modes is not None:
        rules, _, plan, scene = check
        state = relative(scene, 0, rules.dimensions)
        if rules.certify:
            push = add(control, corner(plan.optimal, rules.dimensions), -rules.pushes[0])
            state = hcw.advance(rules.step, state, push)
        return not papers.best_escape(rules, modes, state, 0)[0] > margin
    return False


@inline
def accept_by_value(
    tables: Tables, plan: Record, scene: Scene, control: Vector, margin: float
) -> bool:
    """The paper's guard: a corner keeps the margin by its value, and has an escape."""
    check, plan.cause = (tables[0][0], tables[1], plan, scene), 0
    rules = check[0]
    if _modes_lose(check, tables[3], control, margin):
        return False
    for flip in range(1 << rules.dimensions):
        index, steps = plan.optimal ^ flip, rules.certify  # the textbook switch does not look ahead
        kept = clearance.of_corner(rules, tables[2], scene, control, steps, index, margin)
        if kept > margin and _is_safe(check, control, index):
            return True
    return False


@inline
def accept_by_check(
    tables: Tables, plan: Record, scene: Scene, control: Vector, margin: float
) -> bool:
    """Where the value is rougher, the check keeps the margin itself."""
    check, plan.cause = (tables[0][0], tables[1], plan, scene), 0
    rules, optimal = check[0], plan.optimal
    if _modes_lose(check, tables[3], control, margin):
        return False
    if plan.covers > 0.0 and escapes.as_stored(check, control, margin):
        return True
    if escapes.with_corner(check, control, optimal, margin):  # which also names the cause
        return True
    if escapes.with_any_corner(check, control, False, optimal ^ 1, margin):
        return True
    # A switch serves to thread between objects, and seldom beats the best corner against one.
    tries = 1 << rules.dimensions if rules.objects > 1 else 1
    return clearance.each_alone(rules, tables[2], scene, control, margin) and escapes.with_switch(
        check, control, False, optimal, tries, margin
    )


@kernel
def _nearest(tables: Tables, plan: Record, scene: Scene, wanted: Vector) -> Choice:
    check = tables[0][0], tables[1], plan, scene
    low, index = nearest.correction(check[0], tables[2], scene, wanted)
    if index < 0:
        return wanted, NOT_FOUND
    if _is_safe(check, low, index):
        return low, NEAREST
    high = full(check[0], index)  # the value was optimistic, so go on toward the corner
    if not _is_safe(check, high, index):
        return wanted, NOT_FOUND
    for _ in range(nearest.HALVINGS):
        middle = scale(add(low, high, 1.0), 0.5)
        if _is_safe(check, middle, index):
            high = middle
        else:
            low = middle
    return high, NEAREST


@inline
def _escape_mode(check: Check, modes: Singles | None) -> Choice:
    if modes is not None:
        rules, _, plan, scene = check
        state = relative(scene, 0, rules.dimensions)
        plan.escape_mode = papers.best_escape(rules, modes, state, plan.escape_mode)[1]
        control = papers.escape(rules, state, plan.escape_mode)
        if _is_safe(check, control, plan.optimal):
            return control, PD
    return ZERO, NOT_FOUND


@inline
def correct(tables: Tables, plan: Record, scene: Scene, wanted: Vector) -> Choice:
    """The nearest correction, an escape mode, or the textbook switch's optimal corner."""
    check = tables[0][0], tables[1], plan, scene
    choice = _nearest(tables, plan, scene, wanted) if check[0].nearest else (ZERO, NOT_FOUND)
    if choice[1] == NOT_FOUND:
        choice = _escape_mode(check, tables[3])
    if choice[1] == NOT_FOUND and not check[0].certify:
        return full(check[0], plan.optimal), GRID
    return choice


@inline
def search(tables: Tables, plan: Record, scene: Scene) -> Choice:
    """The optimal corner, else the stored escape, else any escape."""
    check = tables[0][0], tables[1], plan, scene
    rules, optimal, stored = check[0], plan.optimal, plan.covers > 0.0
    if stored and rules.objects == 1 and plan.first == plan.last == optimal:
        return ZERO, NOT_FOUND  # the stored escape is that corner already
    if escapes.with_corner(check, full(rules, optimal), optimal, 0.0):
        return full(rules, optimal), GRID
    if stored and (rules.objects == 1 or covers_all(scene)):
        return ZERO, NOT_FOUND
    away = corner_toward(relative(scene, 0, rules.dimensions)[0])
    if escapes.with_any_corner(check, ZERO, True, away, 0.0) or escapes.with_switch(
        check, ZERO, True, away, 1 << rules.dimensions, 0.0
    ):
        return full(rules, plan.first), GRID if plan.first == optimal else CHECK
    return ZERO, NOT_FOUND


@inline
def follow(tables: Tables, plan: Record, scene: Scene) -> Choice:
    rules, index = tables[0][0], plan.optimal
    if plan.covers > 0.0:
        control = legs.follow(rules, plan)
        return control, GRID if control == full(rules, index) else STORED
    if rules.objects == 1 and not rules.delay:  # doomed: miss by the most, whatever the grid says
        index = dodge.best(rules.dodge, relative(scene, 0, rules.dimensions))[1]
    return full(rules, index), CHECK
