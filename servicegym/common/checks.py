"""Checks on the arguments of public functions."""

from numbers import Integral


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int, or raise a ValueError that says what `name` allows."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    allowed = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
    raise ValueError(f"{name}={value!r}: must be a whole number {allowed}")
