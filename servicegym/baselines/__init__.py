"""The papers' heuristics, and their tuning."""
