"""Runs many chains chunk by chunk, on threads or in batches on devices.

A chunk is the iterations in one call of the compiled sampler.
"""
