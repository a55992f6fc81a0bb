"""The `hcwgym` command and `python -m hcwgym`. They start here, whoever owns the name `agents`."""

from hcwgym.agents.cli import main

__all__ = ["main"]

if __name__ == "__main__":
    main()
