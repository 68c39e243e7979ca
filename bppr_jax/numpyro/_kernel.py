"""The sampler as an `MCMCKernel`, and the way from its samples back to a `Fit`.

A sweep is a series of proposals for the ridges and then a Gibbs step. The response has one or more
components, such as principal components. Each is a separate regression, whose data and prior are a
problem. A job is a fit's data and options, and a slot is a place for one ridge in the arrays.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpyro.infer.mcmc import MCMC, MCMCKernel
from numpyro.util import is_prng_key

from bppr_jax.config.intake import prepare_job
from bppr_jax.mcmc.capacity import capacity, capacity_for, with_capacity
from bppr_jax.mcmc.chain import ChainInfo, ChainState, build_states, map_batch, sweep_chain
from bppr_jax.mcmc.initialisation.start import empty_chain
from bppr_jax.mcmc.plan import Plan, SweepSettings
from bppr_jax.mcmc.proposal_weights import ProposalWeights
from bppr_jax.mcmc.sampler import Sampler
from bppr_jax.model.draw import Draw, compact
from bppr_jax.model.prior import Prior
from bppr_jax.model.problem import Problem
from bppr_jax.numpyro._precision import (
    ExactDraw,
    ExactSites,
    drop_failing_progress_bar,
    pickle_on_host,
    require_x64,
)
from bppr_jax.posterior.convergence.advice import warn_if_doubtful
from bppr_jax.result import Fit
from bppr_jax.run.engine.tasks import Progress, RunOfDraws, Tally
from bppr_jax.run.host.settings import usual_promotion

# Arrays cannot grow under NumPyro's loop, and every slot costs time whether it is used or not.
DEFAULT_MAX_RIDGES = 32


class BPPRState(NamedTuple):
    """The state of one chain.

    The arrays of `draw`, `accept_prob`, `chain` and `tally` run over the components of y.
    """

    i: Int[Array, ""]  # the steps taken
    z: dict[str, Array]  # sigma, tau and num_ridges, as `Fit.to_arviz` gives them
    draw: Draw
    accept_prob: Float[Array, " components"]  # the share of the last step's moves accepted
    chain: ChainState
    tally: Tally  # the counts of sweeps, proposals, acceptances and swaps since warm-up
    # The Robbins–Monro step size by which each step of warm-up adapts the proposals, and then zero.
    gains: Float[Array, " num_warmup+1"]
    rng_key: Array

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle_on_host(self)


class BPPRKernel(MCMCKernel):
    """The sampler of `bppr_jax.fit`, for `numpyro.infer.MCMC` to drive. It needs 64-bit JAX.

    One step is a sweep: `sweep_length` iterations, then the Gibbs step. The samples are `sigma`
    (the noise's sd), `tau` (the coefficients' prior variance over the noise's) and `num_ridges`.
    `to_fit` turns the whole run into a `Fit`.

    The model is the ridges alone. It has no Gaussian process, no warp of X and no transform of y,
    which are fitted outside the sweeps that NumPyro drives. The noise is normal, with one variance.

    The arguments are those of `bppr_jax.fit`, except that the prior's `max_ridges` is at most 32
    unless it is given. It is also the size of the arrays, so a larger value is slower.

    On a CPU, run it under `threadpoolctl.threadpool_limits(1, user_api="blas")`: BLAS's own
    threads only slow its small factorisations.
    """

    sample_field = "z"
    default_fields = ("z", "draw", "accept_prob")
    model = None  # ArviZ asks every kernel for its NumPyro model

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        preset: str = "default",
        prior: Prior | None = None,
        num_components: int | float | None = None,
        basis: Any = None,
        scale_outputs: bool = False,
        categorical: Any = None,
    ) -> None:
        job = prepare_job(
            X,
            y,
            preset=preset,
            prior=prior,
            background=False,
            num_chains=1,
            num_components=num_components,
            basis=basis,
            scale_outputs=scale_outputs,
            categorical=categorical,
        )
        slots: Any = job.options.prior.max_ridges
        if prior is None or prior.max_ridges is None:
            slots = min(slots, DEFAULT_MAX_RIDGES)
        options = replace(job.options, prior=replace(job.options.prior, max_ridges=slots))
        self._job = replace(job, options=options)
        tasks = self._job.tasks()
        self._sampler = tasks[0].sampler
        self._problems = _stack([task.problem for task in tasks])
        self._proposal_weights = _stack([task.proposal_weights for task in tasks])
        structure, replicas = self._sampler.structure, options.method.replicas
        rng = np.random.default_rng(0)  # Only a GP has a random start, and this model has none.
        chains = [
            empty_chain(structure, task.problem, task.initial_values.rows, replicas, rng)
            for task in tasks
        ]
        self._start = _stack([with_capacity(chain, slots) for chain in chains])

    @property
    def prior(self) -> Prior:
        """The prior, with every default filled in."""
        return self._job.options.prior

    @property
    def sweep_length(self) -> int:
        """The iterations of `bppr_jax.fit` that one step stands for."""
        return self._sampler.sweep_length

    @usual_promotion()
    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: Any = (),
        model_kwargs: Any = None,
    ) -> BPPRState:
        """Return a state with no ridges: of one chain, or of one for each of a batch of keys."""
        require_x64()
        drop_failing_progress_bar(self)
        if model_args or model_kwargs:
            raise TypeError("BPPRKernel(X, y) holds the data, so call mcmc.run with a key alone.")
        if init_params is not None:
            raise ValueError("BPPRKernel takes no init_params: every chain starts with no ridges.")
        length = self.sweep_length
        plan = Plan(
            num_warmup=num_warmup * length,
            num_draws=1,
            thinning=length,
            sweep_length=length,
            chunk_sweeps=num_warmup + 1,
        )
        gains = plan.chunk(0).settings.gain
        # Before the first step, the collected fields are zeros of the shapes that a step gives.
        arguments = self._problems, self._proposal_weights, jax.random.key(0), self._start
        _, shapes = _sweep.eval_shape(self._sampler, *arguments, np.int32(0), gains[0])
        info = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

        def start(key: Array) -> BPPRState:
            chain, tally = jax.tree.map(jnp.asarray, self._start), _tally(info, jnp.bool_(False))
            return BPPRState(
                jnp.int32(0), *self._collected(info), chain, tally, jnp.asarray(gains), key
            )

        return start(rng_key) if is_prng_key(rng_key) else jax.vmap(start)(rng_key)

    @usual_promotion()
    def sample(self, state: BPPRState, model_args: Any = (), model_kwargs: Any = None) -> BPPRState:
        """Run one sweep of every component."""
        require_x64()
        if jnp.ndim(state.i):
            vectorized = self._sampler._replace(vectorized=True)
            return jax.vmap(functools.partial(self._step, vectorized))(state)
        return self._step(self._sampler, state)

    def get_diagnostics_str(self, state: BPPRState) -> str:
        """Return the text beside NumPyro's progress bar."""
        return f"{np.max(state.z['num_ridges'])} of at most {self.prior.max_ridges} ridges"

    def _step(self, sampler: Sampler, state: BPPRState) -> BPPRState:
        """Advance a single chain by one sweep."""
        rng_key, key = jax.random.split(state.rng_key)
        num_warmup = len(state.gains) - 1
        gain = state.gains[jnp.minimum(state.i, num_warmup)]
        chain, info = _sweep(
            sampler, self._problems, self._proposal_weights, key, state.chain, state.i, gain
        )
        tally = jax.tree.map(jnp.add, state.tally, _tally(info, state.i >= num_warmup))
        return BPPRState(state.i + 1, *self._collected(info), chain, tally, state.gains, rng_key)

    def _collected(self, info: ChainInfo) -> tuple[dict[str, Array], Draw, Array]:
        """Return the fields that NumPyro collects: `z`, `draw` and `accept_prob`."""
        draw, response = info.draw, self._job.response
        z = {
            "sigma": draw.sigma * response.component_sd,
            "tau": draw.tau,
            "num_ridges": jnp.sum(draw.size > 0, axis=1),
        }
        if not response.multivariate:
            z = {name: values[0] for name, values in z.items()}
        accepted = jnp.sum(info.move_counts[:, 1], axis=1) / self.sweep_length
        return ExactSites(sorted(z.items())), ExactDraw(*draw), accepted


@functools.partial(jax.jit, static_argnums=0)
def _sweep(
    sampler: Sampler,
    problems: Problem,
    proposal_weights: ProposalWeights,
    key: Array,
    chains: ChainState,
    number: Array,
    gain: Array,
) -> tuple[ChainState, ChainInfo]:
    """Run one sweep for each component. The leading axis of the arrays runs over those."""

    def sweep_component(
        problem: Problem, weights: ProposalWeights, key: Array, chain: ChainState
    ) -> tuple[ChainState, ChainInfo]:
        # Building and factorising the basis matrix afresh keeps rounding error from gathering.
        whitened, states = build_states(sampler, problem, chain)
        settings = SweepSettings(number, jnp.int32(sampler.sweep_length), gain)
        chain, _, info = sweep_chain(sampler, whitened, weights, key, chain, states, settings)
        return chain, info

    keys = jax.random.split(key, len(chains.tau))
    return map_batch(sampler, sweep_component, problems, proposal_weights, keys, chains)


def _tally(info: ChainInfo, is_counted: Array) -> Tally:
    """Return what a sweep adds to the counts of sweeps, moves and swaps: nothing in warm-up."""
    sweeps = jnp.ones(len(info.move_counts), int)
    sums = sweeps, info.move_counts, info.swaps.rates, info.swaps.round_trips
    counted: list[Any] = [values * is_counted.astype(int) for values in sums]
    return Tally(*counted)


def _stack(trees: list[Any]) -> Any:
    """Stack the arrays of several trees along a new leading axis."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)


def to_fit(mcmc: MCMC) -> Fit:
    """Return the latest run of an `MCMC` over a `BPPRKernel`, as a `Fit` like any other.

    Like `bppr_jax.fit`, it warns if the draws press against `max_ridges` or are not yet stable.
    """
    kernel = getattr(mcmc, "sampler", None)
    if not isinstance(kernel, BPPRKernel):
        given = type(mcmc if kernel is None else kernel).__name__
        raise TypeError(f"to_fit needs a numpyro.infer.MCMC over a BPPRKernel, but got {given}.")
    if mcmc.last_state is None:
        raise ValueError("There are no samples yet. Call mcmc.run first.")
    fields = jax.device_get(mcmc.get_extra_fields(group_by_chain=True))
    # A pickle may have rounded these shares of a sweep to 32 bits.
    accepted = np.rint(fields["accept_prob"].astype(float) * kernel.sweep_length)
    collected = Draw(*fields["draw"]), accepted / kernel.sweep_length
    num_chains, num_draws, num_components = accepted.shape
    key = np.asarray(jax.random.key_data(mcmc.last_state.rng_key))
    last = jax.device_get(mcmc.last_state._replace(rng_key=None))
    if not np.ndim(last.i):
        last = jax.tree.map(lambda array: array[None], last)
    steps = int(last.i[0])
    # The last step is always kept, and all that came before the kept draws counts as warm-up.
    warmup = steps - num_draws * mcmc.thinning
    if warmup < last.gains.shape[1] - 1:
        raise ValueError("The samples are those of mcmc.warmup. Call mcmc.run first.")

    def progress_of(component: int, chain: int) -> Progress:
        draws, acceptance = jax.tree.map(lambda array: array[chain, :, component], collected)
        state, tally = jax.tree.map(
            lambda array: np.asarray(array[chain, component]), (last.chain, last.tally)
        )
        state = with_capacity(state, capacity_for(capacity(state)))
        return Progress(state, steps, (RunOfDraws(compact(draws), {}, acceptance, tally),))

    thinning = mcmc.thinning * kernel.sweep_length
    options = replace(
        kernel._job.options,
        num_chains=num_chains,
        num_warmup=warmup * kernel.sweep_length,
        max_warmup=warmup * kernel.sweep_length,
        num_samples=num_draws * thinning,
        max_samples=num_draws * thinning,
        thinning=thinning,
        seed=int(key.flat[0]),  # so that `resume` and predictive noise follow from the run's key
    )
    chains = [progress_of(*index) for index in np.ndindex(num_components, num_chains)]
    fit = Fit(replace(kernel._job, options=options), chains)
    warn_if_doubtful([fit._posterior], stacklevel=2)
    return fit
