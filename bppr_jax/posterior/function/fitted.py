"""The draws of f: ridges and a GP for each component of the response, and a transform.

y is fitted as *components* (y itself, or the principal components of several outputs), whose
standardised values are *scores*. The *working response* is a score on the scale where the noise is
additive. It is the sum of an intercept, the *terms* (ridges and boxes) and any GP, and the
*transform* takes it to the score. *Codes* are rows of inputs, with categories as level indices, and
the *design* is their matrix of standardised numbers and dummies. A *feature* is one input, which
may have several design columns.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bppr_jax.data import DataError, InputEncoding
from bppr_jax.model.draw import Draw, compact
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.responses import Identity, Response
from bppr_jax.model.terms import FAMILY_OF_KIND
from bppr_jax.posterior.function.evaluation import evaluate_functions, evaluate_slopes
from bppr_jax.posterior.function.expansions import Expansion, Functions
from bppr_jax.posterior.function.gp import GPDraws
from bppr_jax.posterior.function.leave_one_out import leave_one_out, typical_sd
from bppr_jax.posterior.function.paths import draw_paths, path_expansions
from bppr_jax.posterior.function.terms import (
    DRAWS_AT_A_TIME,
    sum_terms,
    take_draws,
    term_functions,
)
from bppr_jax.run.host.settings import double_precision

# The most numbers in one intermediate array.
BLOCK_SIZE = 2**23
# Draws that share a kernel are evaluated together, up to this many.
MAX_GROUP = 128
# Up to this many draws are cached one by one, since an outside sampler asks for them repeatedly.
FEW_DRAWS = 16


@dataclass(frozen=True, eq=False)
class FittedFunction:
    """Posterior draws of the standardised scores, each of which is one function of x."""

    inputs: InputEncoding
    transform: Response  # between the scores and the working response, which the terms add up to
    # For each component, NumPy draws of its ridges. Their leading axis runs over the
    # draws of the first chain, then the second, and so on; the active ridges come first.
    ridges: tuple[Draw, ...]
    gps: tuple[GPDraws | None, ...]  # for each component; None where no draw has a GP
    index: np.ndarray  # (draws, component): the positions of these draws among those in `gps`

    @property
    def sigma(self) -> np.ndarray:
        """σ by draw and component."""
        return np.stack([draws.sigma for draws in self.ridges], axis=-1)

    @property
    def width(self) -> int:
        """The number of design columns."""
        return len(self.inputs.column_feature)

    def gp(self, component: int) -> tuple[GPDraws | None, np.ndarray]:
        """Return a component's GP, and the positions of these draws among its draws."""
        return self.gps[component], self.index[:, component]

    def gp_paths(self, component: int) -> list[tuple[np.ndarray, tuple[Expansion, ...]]]:
        """Return the positions of groups of draws that share a kernel, each with its GP's paths."""
        gp, index = self.gp(component)
        if gp is None:
            return [(draws, ()) for draws in _split(np.arange(len(index)), DRAWS_AT_A_TIME)]
        draw_paths(gp, index)
        kernel_of = gp.kernel_run_of[index]
        groups = (np.flatnonzero(kernel_of == kernel) for kernel in np.unique(kernel_of))
        groups = (part for group in groups for part in _split(group, MAX_GROUP))
        return [(draws, path_expansions(gp, index[draws])) for draws in groups]

    @functools.cached_property
    def functions(self) -> tuple[list[Functions], np.ndarray]:
        """Every component's draws of the working response, in groups, and their order.

        The order (draws, component) says where each draw lies among the functions.
        """
        functions, order = [], np.empty(self.index.shape, int)
        count = 0
        for component, ridges in enumerate(self.ridges):
            for draws, paths in self.gp_paths(component):
                terms = term_functions(take_draws(ridges, draws), self.width)
                functions.append(terms._replace(expansions=terms.expansions + paths))
                order[draws, component] = count + np.arange(len(draws))
                count += len(draws)
        return functions, order

    def at(self, design: np.ndarray) -> np.ndarray:
        """Return the working response at the design rows, (draws, m, component)."""
        return self._by_component(evaluate_functions(self.functions[0], design))

    def draws(self, codes: np.ndarray) -> np.ndarray:
        """Return the scores, (draws, m, component)."""
        working = self.at(self.inputs.design(codes))
        if self.transform.linear:
            return working
        return self.transform.expected(working, self.sigma[:, None])

    def blocks(self, codes: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield `draws` for one block of rows after another, checked for overflow."""
        fitting = 2 * BLOCK_SIZE // (len(self.index) * len(self.ridges))
        # A power of two fills whole blocks of the compiled evaluator.
        height = min(max(1 << fitting.bit_length() >> 1, 64), 4096)
        for start in range(0, len(codes), height):
            block = self.draws(codes[start : start + height])
            require_finite(block, start)
            yield slice(start, start + height), block

    def gradients(self, codes: np.ndarray, features: np.ndarray) -> np.ndarray:
        """Return the derivatives in these numeric features, (draws, m, feature, component)."""
        with double_precision():
            design, slopes = _with_slopes(lambda values: self.inputs.design(values, jnp), codes)
        directions = slopes[:, None] * (self.inputs.column_feature == features[:, None])
        rows = np.repeat(design, len(features), axis=0)
        gradients = evaluate_slopes(self.functions[0], rows, directions.reshape(rows.shape))
        gradients = self._by_component(gradients).reshape(
            len(self.index), *directions.shape[:2], -1
        )
        if not self.transform.linear:
            expected = functools.partial(self.transform.expected, sd=self.sigma[:, None], xp=jnp)
            with double_precision():
                gradients *= _with_slopes(expected, self.at(design))[1][:, :, None]
        require_finite(gradients.sum(axis=2), 0)
        return gradients

    def held_out(self, component: int, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the working response at each training row, given the ridges and the other rows.

        It is (draws, n). With a GP it is uncertain, and its sd comes second.
        """
        if gp := self.gps[component]:
            mean, sd = leave_one_out(gp)[:, self.index[:, component]]
            return mean, sd * self.sigma[:, component, None]
        return sum_terms(self.ridges[component], self.inputs.design(codes)), None

    def pick(self, codes: np.ndarray, index: np.ndarray) -> np.ndarray:
        """Return the scores of the draws at `index`, (draws, m, component)."""
        if len(index) > FEW_DRAWS:
            scores = self.take(index).draws(codes)
        else:
            scores = np.concatenate([self._one_draw(draw).draws(codes) for draw in index.tolist()])
        if not np.isfinite(scores).all():
            require_finite(scores, 0)
        return scores

    def kernels(self, component: int) -> Kernel:
        """Return each draw's kernel. Without a GP its inverse length scales are all zero."""
        gp, index = self.gp(component)
        if gp:
            kernels, present = Kernel(*(array[index] for array in gp.kernels)), gp.present[index]
            return kernels._replace(
                inverse_length_scales=kernels.inverse_length_scales * present[:, None],
                projections=kernels.projections * present[:, None, None],
            )
        count = len(self.index)
        return Kernel.plain(np.zeros((count, self.width)), np.ones(count), np.zeros((count, 3)))

    def gp_includes(self, component: int, features: Sequence[int]) -> np.ndarray:
        """Return whether each draw has a GP that depends on all of these features."""
        inverse_length_scales = self.kernels(component).inverse_length_scales
        columns = (list(self.inputs.features[feature].columns) for feature in features)
        return np.all([inverse_length_scales[:, some].any(axis=1) for some in columns], axis=0)

    def resolution(self, component: int) -> np.ndarray:
        """Return, for each draw, the sd of what it cannot tell about one row from the others.

        It is σ without a GP. With one, σ can be far below anything that the data resolve.
        """
        gp, index = self.gp(component)
        return self.sigma[:, component] * (typical_sd(gp)[index] if gp else 1.0)

    def owners(self, draws: Draw) -> np.ndarray:
        """Return the feature behind each entry of `draws.inputs`, or -1 where it is not in use."""
        used = np.arange(draws.inputs.shape[-1]) < np.asarray(draws.size)[..., None]
        return np.append(self.inputs.column_feature, np.int64(-1))[np.where(used, draws.inputs, -1)]

    def working(self) -> "FittedFunction":
        """Return the function whose scores are this one's working response."""
        return self if self.transform.linear else self._untransformed

    def take(self, index: np.ndarray | slice) -> "FittedFunction":
        """Return the draws at `index`."""
        ridges = tuple(take_draws(draws, index) for draws in self.ridges)
        return replace(self, ridges=ridges, index=self.index[index])

    def component(self, position: int) -> "FittedFunction":
        """Return the function of one component."""
        return self.components([position])

    def components(self, positions: Sequence[int]) -> "FittedFunction":
        """Return the function of these components."""
        if list(positions) == list(range(len(self.ridges))):
            return self
        ridges = tuple(self.ridges[position] for position in positions)
        gps = tuple(self.gps[position] for position in positions)
        return replace(self, ridges=ridges, gps=gps, index=self.index[:, list(positions)])

    def terms_with(self, features: Sequence[int]) -> "FittedFunction":
        """Keep the terms that depend on all of `features`, since differencing cancels the rest."""
        if not self.transform.linear:
            return self
        ridges, gps = [], []
        for component, draws in enumerate(self.ridges):
            owners = self.owners(draws)
            depends = np.all([np.any(owners == feature, axis=-1) for feature in features], axis=0)
            ridges.append(_keep_terms(draws, depends))
            gps.append(self.gps[component] if self.gp_includes(component, features).any() else None)
        return replace(self, ridges=tuple(ridges), gps=tuple(gps))

    def blurred(self, width: float) -> "FittedFunction":
        """Widen every sharp edge along a numeric input to `width` of the input's sd."""
        steepest = np.append(np.where(self.inputs.is_dummy, np.inf, 1 / width), np.inf)

        def blur(draws: Draw) -> Draw:
            weights: Any = np.array(draws.weights)
            for kind, family in FAMILY_OF_KIND.items():
                of_kind = (draws.kind == kind) & (draws.size > 0)
                limits = steepest[draws.inputs[of_kind]]
                weights[of_kind] = family.smoothed_weights(weights[of_kind], limits)
            return draws._replace(weights=weights)

        return replace(self, ridges=tuple(map(blur, self.ridges)))

    def gp_alone(self) -> "FittedFunction":
        """Return the GP's part of the working response."""
        ridges = tuple(
            _keep_terms(draws, np.zeros(draws.size.shape, bool)) for draws in self.ridges
        )
        return replace(self.working(), ridges=ridges)

    def _by_component(self, values: np.ndarray) -> np.ndarray:
        """Turn the values of `functions` into (draws, m, component)."""
        order = self.functions[1]
        if np.array_equal(order, np.arange(len(order))[:, None]):
            return values[:, :, None]
        return np.stack([values[positions] for positions in order.T], axis=-1)

    @functools.cached_property
    def _untransformed(self) -> "FittedFunction":
        return replace(self, transform=Identity())

    @functools.cached_property
    def _single_draws(self) -> dict[int, "FittedFunction"]:
        return {}

    def _one_draw(self, draw: int) -> "FittedFunction":
        """Return the function of one draw, which is cached."""
        if draw not in self._single_draws:
            self._single_draws[draw] = self.take(np.array([draw]))
        return self._single_draws[draw]


def _split(draws: np.ndarray, most: int) -> list[np.ndarray]:
    """Cut `draws` into consecutive groups of at most `most`."""
    return [draws[start : start + most] for start in range(0, len(draws), most)]


def _keep_terms(draws: Draw, keep: np.ndarray) -> Draw:
    """Return the terms that `keep` marks, without the intercept."""
    kept = draws._replace(
        intercept=0 * draws.intercept,
        size=draws.size * keep,
        coefficients=draws.coefficients * keep[..., None],
    )
    return compact(kept)


def _with_slopes(function: Any, values: np.ndarray) -> Any:
    """Return the results and slopes of a function, each of whose results depends on one value."""
    return jax.device_get(jax.jvp(function, (jnp.asarray(values),), (jnp.ones(values.shape),)))


def require_finite(values: np.ndarray, first_row: int) -> None:
    """Refuse a row at which the values (draws, rows, any) have overflowed."""
    with np.errstate(over="ignore", invalid="ignore"):
        finite = np.isfinite(values.sum(axis=0)).all(axis=-1)
    if not finite.all():
        raise DataError(
            f"Row {first_row + np.argmin(finite)} of X lies so far from the training data that its "
            "prediction overflows. Check the row's values and units."
        )
