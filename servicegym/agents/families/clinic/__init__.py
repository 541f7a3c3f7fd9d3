"""The clinic's simulator, and its own neural network for MaskablePPO."""
