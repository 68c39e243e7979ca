"""The public functions that design a study's first runs, and fit and load models."""

import inspect
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bppr_jax.config.call import Call, takes
from bppr_jax.config.intake import make_job, prepare_job
from bppr_jax.config.job import Job
from bppr_jax.data.arguments import whole_number
from bppr_jax.data.errors import labelled_warnings, listing
from bppr_jax.data.space import JointDistribution
from bppr_jax.data.space.designs import first_runs
from bppr_jax.posterior.convergence.advice import warn_if_doubtful
from bppr_jax.posterior.convergence.agreement import assess
from bppr_jax.result import Fit
from bppr_jax.result.batch import FitBatch, label
from bppr_jax.run.engine.devices import using_device
from bppr_jax.run.engine.progress_bar import show_progress
from bppr_jax.run.fitting.runner import complete_runs, count_chains
from bppr_jax.storage import FinishedFit, load_saved

if TYPE_CHECKING:
    import pandas as pd


def design(space: Mapping[str, Any], count: int, *, seed: int = 0) -> "pd.DataFrame":
    """Return a space-filling design: the inputs at which to run a simulator or experiment first.

    The runs are spread evenly over each input's distribution, and over combinations of inputs.

    Args:
        space: For each input, by name: a pair (lower, upper), a frozen SciPy distribution, a
            `range` of whole numbers, or a list of levels. A `Space` adds correlations.
        count: How many runs; ten for each input is a usual start.
        seed: The same seed gives the same runs.
    """
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    return first_runs(JointDistribution.read(space), whole_number("count", count, 1), rng)


@takes(Call)
def fit(call: Call) -> Fit:
    """Fit Bayesian projection pursuit regression.

    Args:
        X: The inputs: an (n, p) array or data frame.
        y: The response: (n,), (n, D) for several outputs, or of more dimensions for a field.
        space: Some or all of the inputs, described as for `design`. It is kept with the fit, as the
            domain of its analyses and suggestions. An input that is log-uniform, or as skewed as a
            wide lognormal, is fitted on a log scale.
        preset: "default" for the best predictions in seconds; "quick" has shorter chains, for
            batches and first looks; "thorough" runs about ten times as many iterations, so that
            the chains agree better; "paper" is the model and sampler of the paper.
        prior: Hyperparameters to use instead of the preset's.
        background: Whether to add a Gaussian process for what the ridge functions miss: True,
            False, or "auto", which keeps it if the data support it. The default is "auto", but
            False under "paper", "bernoulli" or a prior that sets `max_ridges=1` or limits
            `max_inputs`.
        transform: What the model fits: "identity" for y itself, "log", or "auto" for a learned
            power of y. Results are in y's units under each.
        likelihood: "gaussian"; "student" for outliers; "heteroscedastic" for noise whose sd is a
            learned function of the inputs; "bernoulli" for two classes, where f is the probability
            of the second in sorted order.
        weights: One for each row. A row of weight w has noise variance σ²/w, and a weight of zero
            leaves it out. Under "bernoulli", a weight is the number of times the row occurred.
        noise_sd: The noise's sd in y's units if it is known: one number, or one for each row. With
            0, for a deterministic simulator, the fit interpolates the training rows.
        limits: A pair (lower, upper) that y cannot pass, with None for an open side. A value at a
            limit is treated as censored. Predictions, draws and intervals stay within the limits.
        num_chains: Independent chains, whose draws are pooled.
        num_warmup: Iterations per chain before any draw is kept. Left at None, warm-up goes on
            while a chain still improves, up to three times the preset's length.
        num_samples: Iterations per chain after warm-up. Left at None, a fit of up to 256 rows goes
            on while its chains disagree, to at most 2.25 times the preset's length.
        thinning: Keep one iteration in this many, so `num_samples // thinning` draws per chain.
        num_components: For several outputs, the principal components to fit: a count, or the
            share of variance that they must reach. The default is 0.99. With `noise_sd=0` it is
            0.9999, and 0.99 of each output's, as far as 12 components allow. If there are few
            outputs and one of small scale would be lost, they are standardised or fitted alone.
        basis: A (D, C) matrix of orthogonal columns, to use instead of principal components.
        scale_outputs: Standardise each output before finding the components.
        categorical: Names or positions of columns that are categories although they hold numbers.
        missing: "error" refuses missing values; "drop" leaves out the training rows that have
            them; "impute" fills in inputs, here and at prediction, and lets the model use the
            fact that they were missing. It still drops rows that lack a response.
        init_strategy: "dispersed", the default for a Gaussian process on up to 128 rows, gives each
            chain the best of several random starts of its own; "guided", the default otherwise,
            starts the chains from the best of several classical projection pursuit fits;
            "pursuit" starts each chain from a larger such fit of its own; "empty" starts them with
            no ridges, as the preset "paper" always does.
        checkpoint: A file in which progress is saved. The same call resumes from it, and so does
            one that only raises `num_samples`.
        chain_method: "parallel" gives each chain a core, and is the default on a CPU;
            "vectorized" runs the chains under `vmap`, and is the default on a GPU.
        device: "cpu", "gpu" or a JAX device. Left at None, it is any `jax.default_device`, or else
            a GPU only if there are at least four chains for each of the CPU's cores.
        seed: The same seed, data and options on the same machine give the same draws.
        progress_bar: Whether to show progress.

    Options left at None take the preset's values.
    """
    running = call.checkpoint, call.chain_method, call.device, call.progress_bar
    fits = _fit_jobs([make_job(call)], *running)
    # The wrapper that `takes` adds is one more frame between the user's code and this function.
    warn_if_doubtful([fits[0]._posterior], stacklevel=3)
    return fits[0]


def fit_batch(
    datasets: Mapping[str, tuple[Any, ...]] | Iterable[tuple[Any, ...]],
    *,
    checkpoint: str | os.PathLike[str] | None = None,
    chain_method: str | None = None,
    device: Any = None,
    progress_bar: bool = True,
    **options: Any,
) -> FitBatch:
    """Fit several data sets, of any sizes, as one batch. The options are those of `fit`.

    Each result is the fit that its data set would get alone, from the same random numbers.

    Args:
        datasets: Pairs (X, y), in a list or in a dict by name. A data set may have a third item
            with its own "weights" or "noise_sd", as in (X, y, {"weights": w}).
    """
    if unknown := [name for name in options if name not in inspect.signature(fit).parameters]:
        raise TypeError(f"fit_batch has no option {listing(unknown)}; it takes those of fit.")
    names: list[str] = []
    if isinstance(datasets, Mapping):
        names, datasets = list(datasets), list(datasets.values())
        if others := [name for name in names if not isinstance(name, str)]:
            raise TypeError(f"The names of data sets must be strings, unlike {listing(others)}.")
    datasets = list(datasets)
    if not datasets:
        return FitBatch()
    labels = list(map(label, names or range(len(datasets))))
    # The warnings about a single data set need no label.
    warning_labels = labels if len(labels) > 1 else [""]
    jobs = []
    for dataset, prefix, warning_prefix in zip(datasets, labels, warning_labels, strict=True):
        try:
            with labelled_warnings(warning_prefix):
                jobs.append(_job_of(dataset, options))
        except (ValueError, TypeError) as error:
            raise type(error)(f"{prefix}{error}") from None
    fits = FitBatch(_fit_jobs(jobs, checkpoint, chain_method, device, progress_bar), names)
    warn_if_doubtful([result._posterior for result in fits], 2, warning_labels)
    return fits


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved `Fit` or `FitBatch`, or the checkpoint of a finished fit. No code is run.

    Raises:
        ValueError: The file is damaged, not a model, unfinished, or from a newer release.
    """
    saved = load_saved(path)
    if isinstance(saved, FinishedFit):
        return Fit(*saved)
    return FitBatch((Fit(*stored) for _, stored in saved), (name for name, _ in saved))


def load_one(path: str | os.PathLike[str]) -> Fit:
    """Open a saved fit for a command, none of which takes a batch."""
    loaded = load(path)
    if isinstance(loaded, FitBatch):
        raise ValueError(
            f"{path} holds a batch of {len(loaded)} fits, and this command takes one. Save that "
            "one alone in Python, as in bppr.load(path)[0].save(other_path)."
        )
    return loaded


def _job_of(dataset: Any, options: dict[str, Any]) -> Job:
    """Check one data set of a batch, and return its job."""
    if not isinstance(dataset, tuple | list) or len(dataset) not in (2, 3):
        raise TypeError(f"expected a pair (X, y), not {type(dataset)}.")
    row_options = dataset[2] if len(dataset) == 3 else {}
    if not isinstance(row_options, Mapping) or not set(row_options) <= {"weights", "noise_sd"}:
        raise TypeError(
            'what follows the pair (X, y) must be a dict of "weights" or "noise_sd". Other options '
            "apply to the whole batch."
        )
    return prepare_job(*dataset[:2], **{**options, **row_options})


def _fit_jobs(
    jobs: Sequence[Job],
    checkpoint: str | os.PathLike[str] | None,
    chain_method: str | None,
    device: Any,
    progress_bar: bool,
) -> list[Fit]:
    """Run the jobs' chains to their end, and compare the chains of each."""
    with using_device(device, count_chains(jobs)), show_progress(progress_bar) as display:
        runs = complete_runs(
            jobs, checkpoint=checkpoint, chain_method=chain_method, progress_bar=progress_bar
        )
        display.begin("checking convergence")
        assess([run.posterior for run in runs if run.posterior.num_chains > 1])
    return [Fit._of_run(run) for run in runs]
