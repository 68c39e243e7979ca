"""The mathematics of the Gaussian process behind the ridges."""
