import sys
from typing import NamedTuple

import pytest

from agents.cli import main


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
