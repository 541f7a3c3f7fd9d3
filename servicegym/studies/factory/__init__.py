"""The service factory's exhibits, and the picture of a roster."""

from servicegym.studies.factory.exhibits import STUDIES

__all__ = ["STUDIES"]
