"""The algorithms of Stable-Baselines3 as learners. These modules load torch."""
