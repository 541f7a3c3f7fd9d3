"""The columns of call centres: `names.CALLS` is [calls] in common/sheets/data/centre.toml."""

from servicegym.common.sheets import Column
from servicegym.common.sheets.names import cells_in, column_in


def cells(key: str) -> str:
    """The pattern for some words that a log's cells hold."""
    return cells_in("centre", key)


def __getattr__(key: str) -> Column:
    return column_in("centre", key)
