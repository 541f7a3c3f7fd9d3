"""The reference values and compiled runs of the families that have no tables."""
