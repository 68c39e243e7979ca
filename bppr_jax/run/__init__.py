"""Running a fit: the resources of the host, the engine that advances chains, and whole jobs.

A job is the checked data and the complete options of one fit.
"""
