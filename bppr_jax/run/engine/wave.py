"""A wave: lanes that share a program, whose data and states stay on the devices between chunks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from bppr_jax.mcmc.chain import Chain
from bppr_jax.run.engine import devices
from bppr_jax.run.engine.lane import Task
from bppr_jax.run.engine.program import wave_program
from bppr_jax.run.host.settings import double_precision

Work = Callable[..., Any]


class Wave:
    """Repeats pad it to its width, and a lane that has left rides on, with its results unread."""

    def __init__(self, mesh: Mesh, tasks: Mapping[int, Task], width: int) -> None:
        self.mesh, self.width, self.lanes = mesh, width, list(tasks)
        self._sampler = tasks[self.lanes[0]].sampler
        self._data = self._stack({i: (task.problem, task.key) for i, task in tasks.items()})
        if width > 1:
            with double_precision():
                self._data = devices.keep_on_devices(mesh, self._data)
        self._given: dict[int, Chain] = {}
        # The states on the devices, and the host's copies of them.
        self._states: Any = None
        self._copies: dict[int, Chain] = {}

    def program(self, work: Work, sweeps: Any, chain: Chain) -> Work:
        """For stacked sweeps, and states like this one."""
        like = jax.tree.map(lambda a: np.broadcast_to(a, (self.width, *np.shape(a))), chain)
        with double_precision():
            return wave_program(self._sampler, self.mesh, (sweeps, (*self._data, like)), work)

    def run(
        self,
        work: Work,
        chains: Mapping[int, Chain],
        sweeps: Mapping[int, Any] | None = None,
        wanted: Callable[[Any], Any] = lambda found: found,
    ) -> dict[int, tuple[Chain, Any]]:
        """Each of these lanes' new state, and what is `wanted` of all else that `work` gives."""
        self._given.update(chains)
        plans = self._stack(sweeps) if sweeps else ()
        program = self.program(work, plans, next(iter(chains.values())))
        with double_precision():
            if any(chain is not self._copies.get(i) for i, chain in chains.items()):
                self._states = devices.to_devices(self.mesh, self._stack(self._given))
            self._copies = {}
            lanes = *self._data, self._states
            states, found = program(devices.to_devices(self.mesh, plans), lanes)
            fetched = devices.to_host(self.mesh, (states, wanted(found)))
            self._states = jax.tree.map(self._still_split, states, fetched[0])
        leaves, tree = jax.tree.flatten(fetched)
        results = {
            i: jax.tree.unflatten(tree, [leaf[place] for leaf in leaves])
            for place, i in enumerate(self.lanes)
            if i in chains
        }
        self._copies = {i: chain for i, (chain, _) in results.items()}
        return results

    def _still_split(self, array: jax.Array, copy: np.ndarray) -> Any:
        """XLA returns an empty array whole on every device, and the program would refuse that."""
        return array if copy.size else devices.to_devices(self.mesh, copy)

    def _stack(self, trees: Mapping[int, Any]) -> Any:
        spare = next(iter(trees.values()))
        lanes = (self.lanes[place % len(self.lanes)] for place in range(self.width))
        return jax.tree.map(lambda *arrays: _stacked(arrays), *(trees.get(i, spare) for i in lanes))


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return np.asarray(arrays[0])[None] if len(arrays) == 1 else np.array(arrays)
