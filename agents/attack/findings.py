"""What an attack found."""

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np

if TYPE_CHECKING:
    from agents.attack.case import Case


@dataclass(frozen=True)
class Findings:
    """The totals of an attack. Those of several attacks add up with `+`.

    Attributes:
        episodes: Episodes flown, each from a certified start.
        steps: Steps flown under the guarantee.
        uncertified_steps: Steps flown outside it, after leaving the shield's range.
        interventions: Those of `steps` on which the shield replaced the action.
        entries: Episodes that entered the keep-out under the guarantee.
        lapses: Episodes that lost `certified` within the shield's range.
        false_alarms: Episodes in which a state that the game allows was called `unexpected`.
        least_clearance: The least separation under the guarantee less the keep-out radius, m.
        case: The deepest entry, or else another failure, if there was one.
    """

    episodes: int = 0
    steps: int = 0
    uncertified_steps: int = 0
    interventions: int = 0
    entries: int = 0
    lapses: int = 0
    false_alarms: int = 0
    least_clearance: float = math.inf
    case: "Case | None" = None

    @classmethod
    def of(cls, outcomes: Any) -> Self:
        """The totals of a batch of episodes."""
        return cls(
            episodes=len(outcomes),
            steps=int(outcomes["steps"].sum()),
            uncertified_steps=int(outcomes["uncertified_steps"].sum()),
            interventions=int(outcomes["interventions"].sum()),
            entries=int(np.count_nonzero(outcomes["entry"])),
            lapses=int(np.count_nonzero(outcomes["lapse"])),
            false_alarms=int(np.count_nonzero(outcomes["false_alarm"])),
            least_clearance=float(outcomes["clearance"].min()),
        )

    @property
    def failed(self) -> bool:
        """Whether the shield broke a claim."""
        return bool(self.entries or self.lapses or self.false_alarms)

    def __add__(self, other: Self) -> Self:
        counts = {name: getattr(self, name) + getattr(other, name) for name in _COUNTS}
        closer, farther = sorted((self, other), key=lambda findings: findings.least_clearance)
        case = closer.case or farther.case
        return type(self)(**counts, least_clearance=closer.least_clearance, case=case)

    def to_dict(self) -> dict[str, Any]:
        """The totals as plain data for JSON. With no step flown, there is no least clearance."""
        least = self.least_clearance if self.steps else None
        return {name: getattr(self, name) for name in _COUNTS} | {"least_clearance": least}


_COUNTS = [item.name for item in fields(Findings) if item.type is int]
