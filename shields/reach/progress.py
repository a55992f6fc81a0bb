"""The progress bar of a solve."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hcwgym.core import checks


@contextmanager
def bar(label: str, total: int, shown: bool | None) -> Iterator[Callable[[int], object]]:
    """Yield the function that counts work done. With `shown=None`, draw only on a terminal."""
    if shown is None:
        shown = sys.stderr is not None and sys.stderr.isatty()
    if not checks.flag("progress", shown):
        yield lambda done: None
        return
    from rich.console import Console  # slow to import, and a warm start does not need it
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as display:
        task = display.add_task(label, total=total)
        yield lambda done: display.advance(task, done)
