import os
import subprocess
import sys

from hcwgym.core import jit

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
OnAllCores(work, least=50)[len(out)](None, True, 0.5, threads, out)
print(len(set(threads)), out.sum())
"""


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


def test_threads_rest_after_stalls_and_not_before(monkeypatch):
    monkeypatch.setattr(jit._Account, "closed_until", 0.0)
    account = jit._Account()
    for call_number in range(1000):
        account.book(1024, 2, 3e-3 if call_number % 200 == 199 else 1e-4)
    assert jit._Account.closed_until == 0.0
    for call_number in range(100):
        account.book(1024, 2, 3e-3 if call_number % 3 == 0 else 1e-4)
    assert jit._Account.closed_until > 0.0


def test_a_large_range_is_shared_between_threads_with_every_argument(tmp_path):
    (tmp_path / "spread.py").write_text(SPREAD)
    environment = os.environ | {"NUMBA_NUM_THREADS": "2"}
    said = subprocess.check_output([sys.executable, "spread.py"], cwd=tmp_path, env=environment)
    assert said.split() == [b"2", b"-2525.0"]
