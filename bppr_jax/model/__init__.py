"""The mathematics, with no sampling.

A model has three parts, each with a folder of kinds: a ridge prior, a residual and a response.
"""
