import sys
from typing import NamedTuple

import pytest

from agents.cli import main
from agents.sweep import benchmark, figures
from tests.agents.sweep.small import prepare


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run the `hcwgym` command in an empty folder. An exception that it lets out fails the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HCWGYM_TRACEBACK", raising=False)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture
def no_figures(request, monkeypatch):
    """Drawing is most of a small sweep's time, and one test looks at it."""
    if "labels" not in request.node.name:
        monkeypatch.setattr(figures, "overviews", lambda *_: [])


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The folder of the small sweep, run to its end. Tests only read it."""
    folder = tmp_path_factory.mktemp("sweep")
    benchmark(prepare(folder), folder / "out", workers=1, progress=False)
    return folder
