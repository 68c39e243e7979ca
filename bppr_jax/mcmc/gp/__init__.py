"""The sampler's update of the Gaussian process's hyperparameters."""
