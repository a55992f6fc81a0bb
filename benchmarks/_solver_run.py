"""Solve the benchmark's game in a process of its own, and print times, errors and memory as JSON.

`python _solver_run.py hcwgym|hj_reachability REPEATS`. The two sides run in different virtual
environments, so each imports its library only when it is asked for.
"""

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

HIGH, SHAPE, HORIZON = np.array([1500.0, 1500.0, 10.0, 10.0]), (41, 41, 21, 21), 300.0
REFERENCE = Path(__file__).parents[1] / "tests" / "data" / "reference-values.csv"
# Takes a horizon, and returns the lookup of the solved values.
Solver = Callable[[float], Callable[[np.ndarray], Any]]


def ours() -> Solver:
    from hcwgym.game import Game
    from shields.reach import Grid, solve

    grid = Grid(tuple(-HIGH), tuple(HIGH), SHAPE)
    return lambda horizon: solve(Game(), grid, horizon, progress=False).value


def peer() -> Solver:
    import hj_reachability as hj
    import jax
    import jax.numpy as jnp

    n, thrust, push, keep_out = 0.0011, 0.1, 0.05, 200.0

    class Encounter(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, state: Any, time: float) -> Any:
            _, y, vx, vy = state
            return jnp.array([vx, vy, -2 * n * vy, 2 * n * vx + 3 * n * n * y])

        def control_jacobian(self, state: Any, time: float) -> Any:
            return jnp.eye(4, 2, k=-2)

        disturbance_jacobian = control_jacobian

    def box(high: np.ndarray) -> Any:
        return hj.sets.Box(-jnp.array(high), jnp.array(high))

    dynamics = Encounter("max", "min", box(np.full(2, thrust)), box(np.full(2, push)))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(box(HIGH), SHAPE)
    settings = hj.SolverSettings.with_accuracy(
        "very_high", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )

    def solve(horizon: float) -> Callable[[np.ndarray], Any]:
        clearance = jnp.linalg.norm(grid.states[..., :2], axis=-1) - keep_out
        values = hj.step(settings, dynamics, grid, 0.0, clearance, -horizon, progress_bar=False)
        values.block_until_ready()
        return jax.vmap(lambda state: grid.interpolate(values, state))

    return solve


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # Linux carries the parent's peak over into `ru_maxrss`
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS


def measure(solve: Solver, repeats: int) -> dict[str, float]:
    seconds = []
    for horizon in [1e-3] + [HORIZON] * repeats:  # the first is one step, which compiles
        start = time.perf_counter()
        value = solve(horizon)
        seconds.append(time.perf_counter() - start)
    peak = peak_bytes()
    table = np.loadtxt(REFERENCE, delimiter=",", skiprows=1)
    errors = np.asarray(value(table[:, :4])) - table[:, 4]
    return {
        "compile": seconds[0],
        "seconds": statistics.median(seconds[1:]),
        "mean": float(abs(errors).mean()),
        "most": float(errors.max()),
        "peak": peak,
    }


if __name__ == "__main__":
    side = {"hcwgym": ours, "hj_reachability": peer}[sys.argv[1]]
    print(json.dumps(measure(side(), int(sys.argv[2]))))
