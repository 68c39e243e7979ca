"""A batch: chains that run in one call, and whose arrays stay on the devices between calls.

A task is one chain's data, sampler and random key, and the chains of a batch are its members.
`sweeps` holds each chain's settings for the iterations of one call, and the mesh is the devices.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from bppr_jax.mcmc.chain import ChainState
from bppr_jax.mcmc.plan import SweepSettings
from bppr_jax.run.engine import devices
from bppr_jax.run.engine.compiled import BatchFunction, compile_for_batch
from bppr_jax.run.engine.tasks import Task
from bppr_jax.run.host.settings import double_precision


class Batch:
    """Chains that share a compiled function, each known by its index among all the tasks.

    The compiled function needs exactly `size` chains. So a batch with fewer repeats some, and a
    chain that has left the batch still runs in it. The results of both are ignored.
    """

    def __init__(self, mesh: Mesh, tasks: Mapping[int, Task], size: int) -> None:
        self.mesh, self.size, self.members = mesh, size, list(tasks)
        self._sampler = tasks[self.members[0]].sampler
        self._arguments = self._stack({index: task.arguments for index, task in tasks.items()})
        if size > 1:
            with double_precision():
                self._arguments = devices.keep_on_devices(mesh, self._arguments)
        # The states that callers last passed in, those on the devices, and those last returned.
        self._given: dict[int, ChainState] = {}
        self._on_devices: Any = None
        self._returned: dict[int, ChainState] = {}
        # The outputs of a call that `run_ahead` has begun, and that may still be running.
        self._begun: Any = None

    def compile(
        self, function: BatchFunction, sweeps: Any, chain: ChainState
    ) -> Callable[..., Any]:
        """Return the function, compiled for these stacked sweeps and for states like this one."""
        states = jax.tree.map(lambda a: np.broadcast_to(a, (self.size, *np.shape(a))), chain)
        with double_precision():
            arguments = sweeps, (*self._arguments, states)
            return compile_for_batch(self._sampler, self.mesh, arguments, function)

    def run(
        self,
        function: BatchFunction,
        chains: Mapping[int, ChainState],
        sweeps: Mapping[int, SweepSettings] | None = None,
        select: Callable[[Any], Any] = lambda results: results,
    ) -> dict[int, tuple[ChainState, Any]]:
        """Apply the function to these chains, and return each one's new state and other results.

        Only what `select` picks from the other results is copied to the host.
        """
        self._given.update(chains)
        with double_precision():
            # The states on the devices will do, unless the host has changed one since.
            if any(chain is not self._returned.get(index) for index, chain in chains.items()):
                self._on_devices = devices.to_devices(self.mesh, self._stack(self._given))
                self._begun = None
            states, results = self._begun or self._call(function, sweeps)
            self._returned, self._begun = {}, None
            host_states, results = devices.to_host(self.mesh, (states, select(results)))
            self._on_devices = jax.tree.map(self._split_if_empty, states, host_states)
        arrays, tree = jax.tree.flatten((host_states, results))
        by_chain = {
            index: jax.tree.unflatten(tree, [array[position] for array in arrays])
            for position, index in enumerate(self.members)
            if index in chains
        }
        self._returned = {index: chain for index, (chain, _) in by_chain.items()}
        return by_chain

    def run_ahead(self, function: BatchFunction, sweeps: Mapping[int, SweepSettings]) -> None:
        """Begin the next call of `run`, which must have these arguments, and do not wait for it.

        It starts from the states last returned. Its results are dropped if one of those changes.
        """
        with double_precision():
            self._begun = self._call(function, sweeps)

    def _call(self, function: BatchFunction, sweeps: Mapping[int, SweepSettings] | None) -> Any:
        """Call the compiled function on the states that are on the devices."""
        stacked_sweeps = self._stack(sweeps) if sweeps else ()
        compiled = self.compile(function, stacked_sweeps, next(iter(self._given.values())))
        return compiled(
            devices.to_devices(self.mesh, stacked_sweeps), (*self._arguments, self._on_devices)
        )

    def _split_if_empty(self, array: jax.Array, host_copy: np.ndarray) -> Any:
        """Split an empty array, which XLA returns unsplit but will not accept that way."""
        return array if host_copy.size else devices.to_devices(self.mesh, host_copy)

    def _stack(self, trees: Mapping[int, Any]) -> Any:
        """Stack a tree for each position in the batch. Any tree stands in for a missing one."""
        stand_in = next(iter(trees.values()))
        indices = (self.members[position % len(self.members)] for position in range(self.size))
        return jax.tree.map(_stack_arrays, *(trees.get(index, stand_in) for index in indices))


def _stack_arrays(*arrays: np.ndarray) -> np.ndarray:
    """Stack arrays along a new leading axis, without copying a single one."""
    return np.asarray(arrays[0])[None] if len(arrays) == 1 else np.array(arrays)
