"""The compiled program: one chunk of sweeps for a wave of lanes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bppr_jax.mcmc.capacity import in_order
from bppr_jax.mcmc.chain import Chain, ChainInfo, advance, build_states, map_lanes
from bppr_jax.mcmc.residual import update_residual
from bppr_jax.mcmc.schedule import Sampler
from bppr_jax.model.numerics import one_function
from bppr_jax.model.problem import Problem
from bppr_jax.run.host import programs
from bppr_jax.run.host.loaded import held
from bppr_jax.run.host.options import LANE_OPTIONS, ONE_FUNCTION_OPTIONS, compile_options

LANES = "lanes"


def run_chunk(
    sampler: Sampler, sweeps: tuple[Array, Array, Array], problem: Problem, key: Array, chain: Chain
) -> tuple[Chain, ChainInfo]:
    """Advance one chain through `sweeps`: their indices, lengths and tuning gains."""
    typed_key = jax.random.wrap_key_data(key, impl="threefry2x32")
    residual = sampler.structure.residual

    def run_sweeps(carry: tuple[Chain, Array], sweeps: Any) -> tuple[Any, ChainInfo]:
        """Those that share one cache."""
        seen, states = build_states(sampler, problem, carry[0])

        def one_sweep(carry: Any, settings: tuple[Array, Array, Array]) -> tuple[Any, ChainInfo]:
            chain, full, states = carry
            index, length, gain = settings
            if not sampler.vectorized:
                length = jnp.where(full, 0, length)  # the chunk will be run again anyway
            chain, states, info = advance(
                sampler, seen, typed_key, chain, states, index, length, gain
            )
            return (chain, full | info.full, states), info

        (chain, full, states), info = lax.scan(one_sweep, (*carry, states), sweeps)
        if residual.sampled:
            own_key = jax.random.fold_in(jax.random.fold_in(typed_key, sweeps[0][-1]), 2**31)
            drawn = info.errors[-1], info.draw.sigma[-1]
            chain = update_residual(sampler, problem, seen, own_key, chain, states, *drawn)
        return (chain, full), info._replace(errors=info.errors[:, :0])

    if not residual.sampled:
        (chain, _), info = run_sweeps((chain, jnp.bool_(False)), sweeps)
        return chain, info
    periods = tuple(array.reshape(-1, residual.period) for array in sweeps)
    (chain, _), info = lax.scan(run_sweeps, (chain, jnp.bool_(False)), periods)
    return chain, jax.tree.map(lambda array: lax.collapse(array, 0, 2), info)


def run_wave(sampler: Sampler, sweeps: Any, lanes: tuple[Problem, Array, Chain]) -> Any:
    """`run_chunk` over the leading axis of `sweeps` and `lanes`."""

    def one(*lane: Any) -> tuple[Chain, ChainInfo]:
        chain, info = run_chunk(sampler, *lane)
        return in_order(chain) if sampler.vectorized else chain, info

    return map_lanes(sampler, one, sweeps, *lanes)


def wave_program(
    sampler: Sampler, mesh: Mesh, arguments: Any, work: Callable[..., Any] = run_wave
) -> Callable[..., Any]:
    """`work(sampler, sweeps, lanes)`, compiled for these shapes and sharded over the mesh."""
    if work is run_wave and sampler.vectorized:
        # There every sweep costs as much as a whole one, so short ones get a program of their own.
        longest = int(np.max(np.asarray(arguments[0][1])))
        sampler = sampler._replace(steps=longest if 2 * longest <= sampler.sweep_length else None)
    elif work is run_wave and mesh.devices.flat[0].platform == "cpu":
        problem, _, chain = arguments[1]
        columns = chain.ridges.size.shape[-1] * sampler.structure.num_basis
        small = one_function.possible(problem.y.shape[-1], problem.x.shape[-2], columns)
        sampler = sampler._replace(one_function=small)
    return _compile(work, sampler, mesh, programs.signature(arguments))


@held
def _compile(
    work: Callable[..., Any], sampler: Sampler, mesh: Mesh, shapes: Any
) -> Callable[..., Any]:
    device, split = mesh.devices.flat[0], PartitionSpec(LANES)

    def build() -> Any:
        function: Any = functools.partial(work, sampler)
        if mesh.size > 1:
            function = jax.shard_map(
                function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False
            )
        jitted = jax.jit(function, in_shardings=NamedSharding(mesh, split))
        wanted = ONE_FUNCTION_OPTIONS if sampler.one_function else LANE_OPTIONS
        options = compile_options(device, wanted)
        return jitted.lower(*programs.placeholders(*shapes)).compile(options)

    if mesh.size > 1:
        return build()
    return programs.load_or_compile((work, sampler, shapes), device, build)
