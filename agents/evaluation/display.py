"""Tables and findings, for the terminal and for HTML. Users' names and labels stay text."""

import base64
import io
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rich.table
from rich.console import Console
from rich.text import Text

import hcwgym
from hcwgym.core.files import write_text

_STYLES = {"good": "green", "bad": "bold red", "title": "bold", "note": "dim", "": ""}
_WIDEST = 28  # characters. A longer cell is folded.


class Cell(NamedTuple):
    """A figure or a sentence, what qualifies it, and whether it is "good" or "bad" news."""

    text: str
    aside: str = ""
    tone: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.aside}".strip()


Cells = dict[str, Cell]  # by their titles


class Table(NamedTuple):
    """Rows of cells, each with its name. A row need not have every title."""

    name: str
    rows: list[tuple[str, Cells]]

    @property
    def titles(self) -> list[str]:
        """Every title, in the order of the row that has most."""
        fullest_first = sorted((cells for _, cells in self.rows), key=len, reverse=True)
        return list(dict.fromkeys(title for cells in fullest_first for title in cells))

    def turned(self) -> "Table":
        """The same with a column for each row."""
        rows = [(t, {name: x.get(t, Cell("")) for name, x in self.rows}) for t in self.titles]
        return Table(self.name, rows)


def for_readers(name: str) -> str:
    """A function's name, without the `__main__:` that it has in a script or a notebook."""
    return name.removeprefix("__main__:")


def percent(share: float) -> str:
    """Only none reads as 0, and only all as 100."""
    if 0 < share < 0.01:
        return np.format_float_positional(100 * share, 2, fractional=False, trim="-")
    return f"{100 * share:.0f}" if share == 0 or share >= 1 else f"{min(100 * share, 99.9):.1f}"


def estimated(estimate: Sequence[Any], share: bool = False, signed: bool = False) -> Cell:
    """A figure and the ends of its interval, any of which may be None."""
    known = [x for x in estimate if x is not None]
    if not known:
        return Cell("n/a")
    size = max(map(abs, known))
    digits = 4 if size >= 10 else 3 if size >= 1 else 2
    decimals = max(digits - 1 - math.floor(math.log10(size)), 0) if size else 0
    text, *ends = (percent(x) if share else f"{x:.{decimals}f}" for x in known)
    sign = "+" * (signed and known[0] > 0)
    return Cell(sign + text + "%" * share, "[{}, {}]".format(*ends) if ends else "")


def counted(count: int | None, aside: str = "", judged: bool = False) -> Cell:
    """A total. If it is `judged`, any but zero is bad news."""
    return Cell(
        "n/a" if count is None else f"{count:,}", aside, judged * ("bad" if count else "good")
    )


def show(parts: Iterable[Table | Cell], console: Console | None = None) -> None:
    """Print tables and sentences. A table is split where it is wider than the terminal."""
    console = console or Console()
    for part in parts:
        if isinstance(part, Cell):
            console.print(_styled(part), soft_wrap=True)
            continue
        for titles in _fitted(part, console.width):
            table = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
            table.add_column(Text(part.name), overflow="fold")
            for title in titles:
                table.add_column(Text(title), overflow="fold")
            for name, cells in part.rows:
                table.add_row(Text(name), *(_styled(cells.get(x, Cell(""))) for x in titles))
            console.print(table, "")


def as_text(parts: Iterable[Table | Cell]) -> str:
    """What `show` prints, without colour."""
    text = io.StringIO()
    show(parts, Console(file=text, width=100, color_system=None, force_jupyter=False))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _styled(cell: Cell) -> Text:
    """`Text` keeps rich from reading labels as markup."""
    return Text.assemble((cell.text, _STYLES[cell.tone]), (f" {cell.aside}".rstrip(), "dim"))


def _fitted(table: Table, width: int) -> list[list[str]]:
    """The titles, in groups that fit beside the rows' names."""
    room = width - min(max(len(name) for name, _ in [(table.name, 0), *table.rows]), _WIDEST)
    groups, left = list[list[str]](), 0
    for title in table.titles:
        texts = [*title.split(), *(str(cells.get(title, "")) for _, cells in table.rows)]
        needed = min(max(map(len, texts)), _WIDEST) + 3
        if needed > left:
            groups, left = [*groups, []], room
        groups[-1].append(title)
        left -= needed
    return groups


def save_page(path: str | os.PathLike[str], template: str, /, **context: Any) -> None:
    """Fill in a template from any `agents/*/templates` folder, as one self-contained file."""
    import jinja2

    folders = jinja2.FileSystemLoader(sorted(Path(__file__).parents[1].glob("*/templates")))
    pages = jinja2.Environment(
        loader=folders, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    write_text(path, pages.get_template(template).render(version=hcwgym.__version__, **context))


def embedded(figure: Any) -> str:
    """A matplotlib figure, as the source of an `<img>`."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=160)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
