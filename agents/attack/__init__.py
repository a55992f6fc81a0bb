"""A search for trajectories that enter the keep-out from a start that the shield certified."""

from agents.attack.case import Case
from agents.attack.findings import Findings
from agents.attack.search import attack

__all__ = ["Case", "Findings", "attack"]
