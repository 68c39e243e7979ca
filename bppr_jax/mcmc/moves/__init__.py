"""The moves of the terms and of τ. A term's move only proposes, and `mcmc/step.py` decides."""
