"""A classifier of the inputs at which a simulator's runs fail, fitted to the runs so far.

A run is one evaluation of the simulator, which fails if it gives no response. A job is the checked
data and options of a fit, and codes are rows of X as numbers, with a category as its level's index.
"""

import warnings
from dataclasses import replace

import numpy as np

from bppr_jax.config.intake import prepare_job
from bppr_jax.config.job import Job
from bppr_jax.model.padding import shuffled_order
from bppr_jax.posterior.draws import Posterior
from bppr_jax.run.fitting.runner import complete_runs

# A single failure outlines no region, so new runs only keep their distance from it.
MIN_FAILURES = 2
MAX_ROWS_PER_CLASS = 512


def failure_model(job: Job) -> Posterior | None:
    """Fit the probability that a run fails, as a function of the job's design columns.

    Returns None if there are too few failures, or no inputs that vary.
    """
    failed = job.rows.failed
    if failed is None or len(failed) < MIN_FAILURES or not job.inputs.terms:
        return None
    successes, failures = (
        codes[shuffled_order(len(codes))[:MAX_ROWS_PER_CLASS]] for codes in (job.codes, failed)
    )
    with warnings.catch_warnings():
        # Any warnings would be about design columns, which the user never sees.
        warnings.simplefilter("ignore", UserWarning)
        classifier = prepare_job(
            job.inputs.design(np.vstack([successes, failures])),
            np.repeat([0, 1], [len(successes), len(failures)]),
            likelihood="bernoulli",
            num_chains=4,
            num_warmup=1000,
            num_samples=2000,
            thinning=50,
            seed=job.options.seed,
        )
    # The design columns already have the job's transforms.
    classifier = replace(classifier, options=replace(classifier.options, warps=False))
    (run,) = complete_runs([classifier], progress_bar=False)
    return run.posterior
