"""Ctrl-C and SIGTERM, held back so that they land in no update and no write."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_USUAL = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
_PATIENCE = 2  # a third signal lands wherever it falls


class Stop:
    """Whether a signal has asked the training to stop.

    Attributes:
        signal: The one that came. SIGTERM outranks Ctrl-C.
        at_once: Whether a signal raises KeyboardInterrupt, for a learner that looks at no flag.
    """

    def __init__(self) -> None:
        self.signal: int | None = None
        self.at_once, self._count = False, 0

    @contextmanager
    def listening(self, *signals: signal.Signals) -> Iterator[None]:
        """Take these signals, unless the program has its own plans for them."""
        main = threading.current_thread() is threading.main_thread()
        taken = [each for each in signals if main and signal.getsignal(each) is _USUAL[each]]
        for each in taken:
            signal.signal(each, self._ask)
        try:
            yield
        finally:
            for each in taken:
                signal.signal(each, _USUAL[each])  # type: ignore[arg-type]

    @contextmanager
    def held(self) -> Iterator[None]:
        """Put off a KeyboardInterrupt until the block is over."""
        at_once, count, self.at_once = self.at_once, self._count, False
        try:
            yield
        finally:
            self.at_once = at_once
        if at_once and self._count > count:
            self.at_once = False
            raise KeyboardInterrupt

    def _ask(self, number: int, frame: Any) -> None:
        self.signal, self._count = max(number, self.signal or 0), self._count + 1
        if self.at_once or (self._count > _PATIENCE and number == signal.SIGINT):
            self.at_once = False  # what follows is the saving
            raise KeyboardInterrupt
