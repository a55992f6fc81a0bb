"""Self-contained HTML pages, in which users' names and labels stay text."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

import hcwgym

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(sorted(Path(__file__).parents[1].glob("*/templates"))),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render(template: str, /, **context: Any) -> str:
    """Fill in a template from any `agents/*/templates` folder. Every value is escaped."""
    return _TEMPLATES.get_template(template).render(version=hcwgym.__version__, **context)


def image(figure: Figure, alt: str) -> Markup:
    """An `<img>` that holds the figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=160)
    data = base64.b64encode(buffer.getvalue()).decode()
    return Markup('<img alt="{}" src="data:image/png;base64,{}">').format(alt, data)
