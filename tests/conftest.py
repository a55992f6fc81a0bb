"""One cache folder for the whole run, so that each grid is solved once and no user's is touched."""

import os
import shutil
import tempfile

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
# xdist's workers share the cores, so an idle thread that spins slows the other worker.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure(config):
    if "HCWGYM_CACHE_DIR" not in os.environ:  # xdist's workers inherit it
        folder = os.environ["HCWGYM_CACHE_DIR"] = tempfile.mkdtemp(prefix="hcwgym-cache-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
