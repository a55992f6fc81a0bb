import pytest

from agents.cli import COMMANDS


@pytest.mark.parametrize("command", [[], *([name] for name in COMMANDS)], ids=str)
def test_flags_that_take_no_value_show_none(cli, command):
    outcome = cli(*command, "--help")
    assert outcome.code == 0
    assert "--help" in outcome.out
    assert "<bool>" not in outcome.out
    assert "BOOLEAN" not in outcome.out
