"""Where runs fail, learnt by the model of two classes from the runs so far."""

import warnings
from dataclasses import replace

import numpy as np

from bppr_jax.config.intake import prepare_job
from bppr_jax.config.job import Job
from bppr_jax.model.tabulate import row_order
from bppr_jax.posterior.draws import Posterior
from bppr_jax.run.fitting.gathering import gather
from bppr_jax.run.fitting.runner import complete_runs

# One failure shows no region, and is only kept at a distance.
LEAST_FAILED = 2
MAX_OF_EACH = 512


def failure_model(job: Job) -> Posterior | None:
    """Its inputs are the job's design columns, and its f is the probability that a run fails."""
    failed = job.rows.failed
    if failed is None or len(failed) < LEAST_FAILED or not job.inputs.terms:
        return None
    parts = [codes[row_order(len(codes))[:MAX_OF_EACH]] for codes in (job.codes, failed)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # they would be of columns that no user sees
        classes = prepare_job(
            job.inputs.design(np.vstack(parts)),
            np.repeat([0, 1], list(map(len, parts))),
            likelihood="bernoulli",
            num_chains=4,
            num_warmup=1000,
            num_samples=2000,
            thinning=50,
            seed=job.options.seed,
        )
    classes = replace(classes, options=replace(classes.options, warps=False))
    return gather(*complete_runs([classes], progress_bar=False)[0])
