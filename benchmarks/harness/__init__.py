"""Clocks, workers, scores and tables."""
