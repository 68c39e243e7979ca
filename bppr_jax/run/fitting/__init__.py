"""From a job to finished chains, and from those to a posterior.

A job is the checked data and the complete options of one fit.
"""
