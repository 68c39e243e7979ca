"""The moves of the terms and of τ. A term's move only proposes, and `mcmc/step.py` decides.

A term is a ridge function or a box, and τ scales the prior variance of the terms' coefficients.
"""
