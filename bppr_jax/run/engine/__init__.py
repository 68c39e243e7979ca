"""Runs batches of chains: chunks, capacity, devices, progress and checkpoints."""
