"""The parts of the supervisor's interface that the wrappers need, until it has them itself."""

import copy

import numpy as np

from shields.control.supervisor import Supervisor
from shields.settings import ShieldSettings
from shields.shield import Shield


def _select(self, rows):
    new = copy.copy(self)
    new.memory, new.verdicts = self.memory[rows].copy(), self.verdicts[rows].copy()
    new.alarms, new.count = self.alarms.copy(), len(new.memory)
    new._running = np.ones(new.count, np.int64)
    return new


def _restore(self, old):
    self.memory[:], self.alarms[:] = old.memory, old.alarms


if not hasattr(Supervisor, "select"):
    _decide = Supervisor.decide
    Supervisor.select, Supervisor.restore = _select, _restore
    Supervisor.decide = lambda s, a, b, c, d, queues=None: _decide(s, a, b, c, d)
    Supervisor.queues = property(lambda s: np.zeros((s.count, 0, s.tables.design.game.dimensions)))
    Supervisor.has_escape = lambda s, estimates, *_: np.zeros(len(estimates), bool)
if not hasattr(Shield, "dynamics"):
    Shield.dynamics = property(lambda s: s._tables.design.dynamics)
if not hasattr(Supervisor, "in_range"):
    Shield.settings = property(lambda s: ShieldSettings(certify=s._tables.design.certify))
