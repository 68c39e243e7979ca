"""Outputs under uncertain inputs: their distribution, and the probability of passing a limit."""
