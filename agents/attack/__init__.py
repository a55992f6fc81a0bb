"""A search for trajectories that enter the keep-out from a start that has a verified escape."""

from agents.attack.findings import Case, Findings
from agents.attack.search import attack

__all__ = ["Case", "Findings", "attack"]
