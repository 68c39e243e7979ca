"""The mathematics of the model: its terms, priors, Gaussian process, noise and response.

The working response is an intercept, plus a sum of terms (`terms/`) whose coefficients have a
prior from `ridge_priors/`, plus a residual. The residual is noise (`noise/`), and perhaps a
Gaussian process (`gp/`). The working response is y after standardising and any transform, or a
latent variable behind y. `responses/` relates it to the observed one.
"""
