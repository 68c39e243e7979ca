"""The Gaussian process (GP) that is added to the terms of f: its kernel, prior and solvers."""
