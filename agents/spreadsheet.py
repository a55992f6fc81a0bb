"""CSV in which users' names and labels stay text when a spreadsheet opens it."""

import csv
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hcwgym.core.files import atomic_write

_FORMULA = ("=", "+", "-", "@")


def write_csv(
    path: str | os.PathLike[str], columns: Sequence[str], rows: Iterable[Mapping[str, Any]]
) -> None:
    """Write `rows` atomically, as UTF-8. What a row lacks, or holds as None, is left empty."""
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8", errors="replace", newline="", write_through=True)
        writer = csv.writer(text)
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
        text.detach()


def _cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA):
        return f"'{value}"
    return value
