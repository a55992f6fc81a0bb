import json
import os
import subprocess
import sys

import numpy as np
import pytest

from hcwgym.core import internals, jit

CALLER = """
from hcwgym.core.jit import kernel
import callee
@kernel
def outer(x):
    return callee.inner(x) + 1
"""
CALLEE = """
from hcwgym.core.jit import kernel
@kernel
def inner(x):
    return {} * x
"""
SPREAD = """
import numba, numpy as np
from hcwgym.core.jit import OnAllCores, kernel
@kernel
def work(start, stop, nothing, negate, factor, threads, out):
    for row in range(start, stop):
        threads[row], out[row] = numba.get_thread_id(), (-row if negate else row) * factor
threads, out = np.zeros(101, int), np.zeros(101, np.float32)
run = OnAllCores(work, least=50)
for factor in 2.0, 0.5:  # the first call is timed on one thread
    run[len(out)](None, True, factor, threads, out)
print(len(set(threads)), out.sum())
"""
FLIGHT = """
import json, gymnasium as gym, shields
env = gym.make("hcwgym/{}-v0", adversary="worst_case", game={})
_, info = env.reset(seed=0, options={})
steps = [env.step([1, 0])[4] for _ in range({})]
print(json.dumps([[*each["state"], each["cost"], each.get("intervened", 0)] for each in steps]))
"""


def fly(capsys, arguments, **environment):
    """A flight in a new process with `environment`, and the same one here."""
    program = FLIGHT.format(*arguments)
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", program]
    there = subprocess.check_output(command, env=os.environ | environment)
    exec(program, {})
    return np.array(json.loads(there)), np.array(json.loads(capsys.readouterr().out))


def call(folder, **environment):
    code = "from caller import outer; print(outer(1), len(outer.stats.cache_hits))"
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"} | environment
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).split()


def test_a_cached_kernel_follows_a_change_in_another_file_and_survives_damage(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(2))
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert call(tmp_path, **cache) == ["3", "0"]
    assert call(tmp_path, **cache) == ["3", "1"]
    (tmp_path / "callee.py").write_text(CALLEE.format(5))
    assert call(tmp_path, **cache) == ["6", "0"]
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:40])
    assert call(tmp_path, **cache) == ["6", "0"]


def test_kernels_work_with_no_writable_folder(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(2))
    blocked = tmp_path / "__pycache__"
    blocked.write_text("a file, so that not even root can make the folder")
    places = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(blocked / "x"))
    assert call(tmp_path, **places) == ["3", "0"]


@pytest.mark.parametrize(("period", "rests"), [(200, False), (3, True), (1, True)])
def test_threads_rest_if_they_stall_often(period, rests):
    account = jit._ThreadSavings()
    for call_number in range(1, 1000):
        account.book(2e-4, 1e-4 if call_number % period else 3e-3)
    assert (account.closed_until > 0.0) == rests


def test_the_cache_tells_constant_arrays_apart_that_print_alike():
    def key(table):
        return list(internals._ingredients(lambda: table, {}).values())

    table = np.ones(5000)
    for index, value in (2500, 2.0), (0, 1 + 1e-12):
        other = table.copy()
        other[index] = value
        assert repr(other) == repr(table)
        assert key(other) != key(table) == key(table.copy())
        assert key((1, other)) != key((1, table))


def test_a_large_range_is_shared_between_threads_with_every_argument(tmp_path):
    (tmp_path / "spread.py").write_text(SPREAD)
    environment = os.environ | {"NUMBA_NUM_THREADS": "2"}
    said = subprocess.check_output([sys.executable, "spread.py"], cwd=tmp_path, env=environment)
    assert said.split() == [b"2", b"-2525.0"]


def test_a_shielded_env_steps_as_plain_python(capsys):
    ramming = "ShieldedTransfer", {}, {"state": [-450, 0, 2, 0]}, 15
    python, compiled = fly(capsys, ramming, NUMBA_DISABLE_JIT="1")
    assert python[:, -1].any()
    assert not python[:, -2].any()
    np.testing.assert_allclose(python, compiled, atol=1e-3)


def test_plain_python_copes_with_a_craft_at_the_keep_outs_centre():
    """There no direction is nearest, and Python raises where compiled code divides by zero."""
    program = "import shields; print(shields.Shield().is_certified([0, 0, 0, 0]))"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    said = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert said.strip() == "False"


def test_drawn_starts_and_errors_are_the_same_as_plain_python(capsys):
    game = {"delay": 1, "position_error": 1, "thrust_error": 0.01}
    python, compiled = fly(
        capsys, ("Traffic", game | {"neighbours": 2}, None, 3), NUMBA_DISABLE_JIT="1"
    )
    np.testing.assert_allclose(python, compiled, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "game",
    [{"fuel": 9, "adversary_fuel": 1}, {"constraints": "SpeedLimit(2)", "max_disturbance": 0.002}],
)
def test_tanks_and_constraints_are_shielded_as_plain_python(capsys, game):
    ramming = "ShieldedTransfer", game, {"state": [-450, 0, 0, 0]}, 12
    python, compiled = fly(capsys, ramming, NUMBA_DISABLE_JIT="1")
    assert python[:, -1].any()
    np.testing.assert_allclose(python, compiled, atol=1e-3)


@pytest.mark.slow
def test_a_shielded_env_steps_without_numbas_internals(capsys):
    plain, usual = fly(capsys, ("ShieldedTransfer", {}, None, 40), HCWGYM_PLAIN_NUMBA="1")
    np.testing.assert_allclose(plain, usual, atol=1e-6)
