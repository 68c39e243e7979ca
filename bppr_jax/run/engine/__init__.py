"""Runs many chains chunk by chunk, on threads or in batches on devices."""
