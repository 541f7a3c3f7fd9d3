"""The columns of call centres: `names.CALLS` is [calls] in common/sheets/data/centre.toml."""

from servicegym.common.sheets import Column
from servicegym.common.sheets.names import column_in


def __getattr__(key: str) -> Column:
    return column_in("centre", key)
