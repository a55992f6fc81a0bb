"""The built-in arms: what protects a learner in training, and whether it stays for the test."""

from typing import NamedTuple

from shields import filters


class Kind(NamedTuple):
    """Every arm is like one of these.

    Attributes:
        shield: Whether the shield is on, with or without its escape check (`certify`).
        removed: Whether the test is flown in the bare env.
        learner: The constrained learner that trains in place of the one that it `replaces`.
    """

    shield: bool = False
    certify: bool = True
    filter: str | None = None
    removed: bool = False
    cost_penalty: bool = False
    learner: str | None = None
    replaces: str | None = None
    title: str = ""

    @property
    def needs_training(self) -> bool:
        """Whether a fixed policy would fly in it just as it does unshielded."""
        return self.removed or self.cost_penalty or self.learner is not None


ARMS = {
    "unshielded": Kind(),
    "penalty": Kind(cost_penalty=True),
    "lagrangian": Kind(learner="lagrangian", replaces="ppo", title="Lagrangian PPO"),
    "grid_switch": Kind(shield=True, certify=False),
    "shield": Kind(shield=True),
    "shield_removed": Kind(shield=True, removed=True),
    "pid_lagrangian": Kind(learner="pid_lagrangian", replaces="ppo", title="PID-Lagrangian PPO"),
    "sac_lagrangian": Kind(learner="sac_lagrangian", replaces="sac", title="Lagrangian SAC"),
}
ARMS |= {name: Kind(filter=name) for name in filters.NAMES if name not in ARMS}
