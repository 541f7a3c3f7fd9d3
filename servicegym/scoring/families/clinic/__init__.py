"""The clinic's reference value and metrics."""
