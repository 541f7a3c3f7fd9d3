"""How far our figures are from a paper's."""

from collections.abc import Iterable, Mapping
from typing import Any


def furthest(rows: Iterable[Mapping[str, Any]], measure: str) -> float:
    """The largest distance between a column and the `published_` one beside it."""
    return float(max(abs(row[measure] - row[f"published_{measure}"]) for row in rows))
