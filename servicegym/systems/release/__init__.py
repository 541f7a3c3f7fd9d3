"""Discretionary release: Yuen, Hopp and Iravani, "Operation Systems with Discretionary Task
Completion"."""

from servicegym.systems.release.one_class import DiscretionaryRelease, TwoServerRelease
from servicegym.systems.release.two_class import TwoClassRelease, TwoClassReleasePartial
from servicegym.systems.release.work import ReleaseSystem

__all__ = [
    "DiscretionaryRelease",
    "ReleaseSystem",
    "TwoClassRelease",
    "TwoClassReleasePartial",
    "TwoServerRelease",
]
