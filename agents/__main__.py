"""`python -m agents` is the `hcwgym` command."""

from agents.cli import main

if __name__ == "__main__":
    main()
