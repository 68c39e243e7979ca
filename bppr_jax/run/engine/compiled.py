"""The compiled functions that work on a batch of chains, such as running a chunk of sweeps.

A sweep is a run of proposals and then a Gibbs step, and a chunk is the sweeps in one call. A
chain's problem is its data and its prior. A vectorized sampler runs the chains together under
`vmap`. On a CPU, XLA can instead compile a small problem's loop over proposals as one function.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bppr_jax.mcmc.capacity import terms_first
from bppr_jax.mcmc.chain import ChainInfo, ChainState, map_batch
from bppr_jax.mcmc.chunk import run_chunk
from bppr_jax.mcmc.plan import SweepSettings
from bppr_jax.mcmc.sampler import Sampler
from bppr_jax.model.numerics.tracing import fits_in_one_function
from bppr_jax.run.engine.devices import CHAIN_AXIS, on_cpu
from bppr_jax.run.host import programs
from bppr_jax.run.host.loaded import held
from bppr_jax.run.host.options import LANE_OPTIONS, ONE_FUNCTION_OPTIONS, compile_options

# A function of a sampler, the chains' sweeps (or an empty tuple), and a tuple of their problems,
# proposal weights, keys and states. It returns their new states, and any other results.
BatchFunction = Callable[..., Any]
# Each of these is called before a sampler is compiled, with the seconds that this usually takes.
LISTENERS: list[Callable[[int], None]] = []
SECONDS_WITH_SAMPLED_KERNEL, SECONDS_OTHERWISE = 30, 15


def run_chunks(sampler: Sampler, sweeps: SweepSettings, batch: tuple[Any, ...]) -> Any:
    """Run a chunk of each chain. Every array has a leading axis that runs over the chains."""

    def run_one(*arguments: Any) -> tuple[ChainState, ChainInfo]:
        chain, info = run_chunk(sampler, *arguments)
        # Moving the terms to the front of their arrays here spares the host from doing so, and
        # from sending the state back.
        if sampler.vectorized:
            chain = terms_first(chain)
        return chain, info

    return map_batch(sampler, run_one, sweeps, *batch)


def compile_for_batch(
    sampler: Sampler, mesh: Mesh, arguments: Any, function: BatchFunction = run_chunks
) -> Callable[..., Any]:
    """Return `function(sampler, ...)`, compiled for such arguments and split over the mesh."""
    if function is run_chunks:
        sampler = _specialised(sampler, mesh, *arguments)
    return _compile(function, sampler, mesh, programs.signature(arguments))


def _specialised(sampler: Sampler, mesh: Mesh, sweeps: SweepSettings, batch: Any) -> Sampler:
    """Return the sampler with the settings that make it quickest for this batch."""
    if sampler.vectorized:
        # Every sweep runs the whole loop there, so short ones get a loop of their own length.
        longest = int(np.max(np.asarray(sweeps.num_steps)))
        is_short = 2 * longest <= sampler.sweep_length
        return sampler._replace(vectorized_steps=longest if is_short else None)
    if on_cpu(mesh):
        problem, _, _, chain = batch
        num_inputs, num_rows = problem.data.x.shape[-2:]
        num_columns = chain.terms.size.shape[-1] * sampler.structure.num_basis
        return sampler._replace(
            one_function=fits_in_one_function(num_rows, num_inputs, num_columns)
        )
    return sampler


@held
def _compile(
    function: BatchFunction, sampler: Sampler, mesh: Mesh, shapes: Any
) -> Callable[..., Any]:
    """Compile the function, or on a single device load it from disk if it has been compiled."""
    device, by_chain = mesh.devices.flat[0], PartitionSpec(CHAIN_AXIS)

    def build() -> Any:
        is_large = sampler.structure.residual.hyperprior is not None
        for listener in list(LISTENERS):
            listener(SECONDS_WITH_SAMPLED_KERNEL if is_large else SECONDS_OTHERWISE)
        bound: Any = functools.partial(function, sampler)
        if mesh.size > 1:
            bound = jax.shard_map(
                bound, mesh=mesh, in_specs=by_chain, out_specs=by_chain, check_vma=False
            )
        jitted = jax.jit(bound, in_shardings=NamedSharding(mesh, by_chain))
        wanted = ONE_FUNCTION_OPTIONS if sampler.one_function else LANE_OPTIONS
        return jitted.lower(*programs.placeholders(*shapes)).compile(
            compile_options(device, wanted)
        )

    if mesh.size > 1:
        return build()
    return programs.load_or_compile((function, sampler, shapes), device, build)
