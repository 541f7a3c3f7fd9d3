"""HTML pages that stand alone, and in which users' text stays text."""

import base64
from pathlib import Path
from typing import Any

import jinja2

from servicegym.common.files import write_bytes
from servicegym.common.text import printable


def write_page(path: Path, template: Path, **values: Any) -> None:
    """Fill in a Jinja template, escaping every value, and write it atomically."""
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(template.parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    write_bytes(path, templates.get_template(template.name).render(**values).encode())


def png_url(png: bytes) -> str:
    """A picture as a URL that holds it."""
    return "data:image/png;base64," + base64.b64encode(png).decode()
