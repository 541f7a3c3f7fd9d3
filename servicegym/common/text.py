"""Users' text and our numbers, made fit for a terminal or a plot."""

import math
import unicodedata
from numbers import Integral, Real


def printable(text: object) -> str:
    """`text` with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(
        repr(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cs") and char != "\n" else char
        for char in str(text)
    )


def shown(value: object) -> str:
    """A table cell: numbers to six significant digits, and nothing for a missing value."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value)
        if math.isnan(number):
            return ""
        return f"{number:,.0f}" if 1e6 <= abs(number) < 1e12 else f"{number + 0.0:,.6g}"
    return printable(value)


def percent(share: float | None, digits: int = 2) -> str:
    """0.152 as "15.20%"."""
    if share is None or math.isnan(share):
        return ""
    return f"{round(100 * share, digits) + 0.0:,.{digits}f}%"
