"""Experiments: each paper's tables and figures, and sweeps with their report."""
