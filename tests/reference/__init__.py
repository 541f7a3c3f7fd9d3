"""Figures from the papers (published_*) and from a separate implementation (computed_*)."""

import json
from pathlib import Path

FOLDER = Path(__file__).parent


def reference(name):
    return json.loads((FOLDER / f"{name}.json").read_text())
