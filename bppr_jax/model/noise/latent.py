"""Normal noise on a response that some rows show only by the side of a bound on which it lies."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from bppr_jax.model.noise.base import Fitted, Named, Sampled
from bppr_jax.model.numerics.truncated import SWINGS, swing
from bppr_jax.model.numerics.variates import normals, uniforms
from bppr_jax.model.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Latent(Sampled):
    variable: ClassVar[str]  # the response less its bound in those rows, and zero in the others

    def update_in_cells(
        self,
        problem: Problem,
        latent: Named,
        fitted: Fitted,
        cells: Int[Array, "cells m"],
        key: Array,
    ) -> Named:
        """Given σ and the intercept, for a residual that is independent between the cells.

        Any background is integrated out, and in a single cell so is β.
        """
        count, size = cells.shape
        errors, level = fitted.errors, problem.level
        # One pass gives a column of W from every cell.
        probes = jnp.zeros((size, cells.size)).at[jnp.arange(size), cells].set(1.0)
        blocks = jnp.swapaxes(problem.whitening(probes)[:, cells], 0, 1)
        precisions = blocks @ blocks.mT
        if count == 1:
            span = fitted.root.T @ fitted.columns
            errors = (problem.y - span @ problem.y @ span) / fitted.sigma
            errors += level * (level @ fitted.errors) / problem.mass
            explained = blocks[0] @ span[:, cells[0]].T
            precisions -= (explained @ explained.T)[None]
        pulls = jnp.einsum("cij,cj->ci", blocks, errors[cells])
        normal = normals(uniforms(key, len(SWINGS) * cells.size)).reshape(count, -1, size)
        values = latent[self.variable][cells] / fitted.sigma
        values = lax.map(lambda cell: swing(*cell), (values, precisions, pulls, normal))
        return {self.variable: jnp.zeros(cells.size).at[cells].set(values * fitted.sigma)}


@dataclass(frozen=True, kw_only=True)
class Censored(Latent):
    """y is the response, clipped to its limits (Tobin, 1958)."""

    name = "censored"
    variable = "excess"

    joint_rows: int = 256  # a longer table without a background is updated given β

    def start(self, problem: Problem) -> Named:
        return {"excess": np.array(problem.excess)}

    def given(self, problem: Problem, latent: Named) -> Problem:
        return problem._replace(target=problem.target + latent["excess"])

    def update(self, problem: Problem, latent: Named, fitted: Fitted, key: Array) -> Named:
        rows = len(problem.y)
        cells = jnp.arange(rows).reshape(-1, rows if rows <= self.joint_rows else 16)
        return self.update_in_cells(problem, latent, fitted, cells, key)
