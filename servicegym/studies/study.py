"""What a study of a paper is. Each system's module here lists its own in `STUDIES`."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from servicegym.scoring.evaluators.overflow import OverflowWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Findings:
    """Freshly computed results.

    Attributes:
        tables: Rows by table name. Each is printed and written as NAME.csv. A figure from the
            paper goes in a column `published_X`, next to our own `X`.
        figures: Plots by name, written as NAME.png.
        notes: Sentences that say what matches, what does not, and what is assumed.
        series: Rows behind the plots that are too many to print; only written as NAME.csv.
    """

    tables: dict[str, list[dict[str, Any]]]
    figures: dict[str, "Figure"]
    notes: list[str] = field(default_factory=list)
    series: dict[str, list[dict[str, Any]]] = field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    """One experiment of a paper.

    Attributes:
        name: What `servicegym reproduce` takes.
        files: The files that its findings are written to, so that they can be claimed beforehand.
    """

    name: str
    paper: str
    summary: str
    compute: Callable[[], Findings]
    files: tuple[str, ...]

    def run(self) -> Findings:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OverflowWarning)  # the papers' caps are meant
            findings = self.compute()
        made = {f"{name}.csv" for name in findings.tables | findings.series}
        made |= {f"{name}.png" for name in findings.figures}
        assert made <= set(self.files), f"{self.name} must list the files {sorted(made)}"
        return findings
