"""The errors that servicegym raises beyond ValueError, and help with wording them."""

import difflib
from collections.abc import Iterable


class TooLargeError(ValueError):
    """The input is past a stated limit."""


class NotConvergedError(RuntimeError):
    """A solver could not certify its answer."""


class EndlessEpisodeError(ValueError):
    """An episode may never end, so its expected return is not defined."""


class MissingExtraError(ImportError):
    """An optional dependency is needed and is not installed."""

    @classmethod
    def of(cls, extra: str, purpose: str) -> "MissingExtraError":
        return cls(
            f"{purpose} needs the '{extra}' extra. "
            f'Install it from a servicegym checkout: pip install ".[{extra}]"'
        )


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, with the nearest name and the choices."""
    choices = {choice.lower(): choice for choice in known}
    near = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" (did you mean {choices[near[0]]!r}?)" if near else ""
    return f"unknown {kind} {name!r}{hint}; the choices are {', '.join(choices.values()) or 'none'}"
