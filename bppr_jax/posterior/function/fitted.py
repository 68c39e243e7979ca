"""f as one object: ridges and a background for each component, seen through a transform."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bppr_jax.data import DataError, InputEncoding
from bppr_jax.model.draw import Draw, compact, pad_axis
from bppr_jax.model.gp.kernel import Kernel
from bppr_jax.model.problem import BOX, round_up
from bppr_jax.model.responses import Identity, Response
from bppr_jax.posterior.function.background import BackgroundDraws, tabulate
from bppr_jax.posterior.function.paths import Table
from bppr_jax.posterior.function.ridges import (
    ROW_BLOCKS,
    evaluate,
    evaluate_in_blocks,
    stacked_ridges,
)
from bppr_jax.run.host.settings import double_precision

# The most numbers in one intermediate array.
BLOCK_SIZE = 2**23
# So few draws at so few rows, as a calibration code asks for again and again, stay on the device.
FEW_DRAWS, FEW_ROWS = 16, (1, 8, 64)


@dataclass(frozen=True, eq=False)
class FittedFunction:
    """Draws of the standardised scores. A new term of f is added here, in `traced.py`
    and in `pointwise.py`."""

    inputs: InputEncoding
    transform: Response  # between the scores and the working response, which the terms add up to
    # For each component, NumPy draws of its ridges. Their leading axis runs over the
    # draws of the first chain, then the second, and so on; the active ridges come first.
    ridges: tuple[Draw, ...]
    _backgrounds: tuple[BackgroundDraws | None, ...]
    _index: np.ndarray  # of these draws among the backgrounds'

    @property
    def sigma(self) -> np.ndarray:
        """(draws, component)."""
        return np.stack([each.sigma for each in self.ridges], axis=-1)

    @property
    def neighbours(self) -> int:
        return max(each.neighbours if each else 0 for each in self._backgrounds)

    @property
    def background_rows(self) -> int:
        """The most that a component's background is conditioned on, with padding."""
        return max(len(each.problem.y) if each else 0 for each in self._backgrounds)

    def background(self, component: int) -> tuple[BackgroundDraws | None, np.ndarray]:
        """With the places of these draws among its own."""
        return self._backgrounds[component], self._index

    def at(self, design: np.ndarray) -> np.ndarray:
        """(draws, m, component): the working response, for any rows that `row_blocks` takes."""
        parts = []
        for ridges, background in zip(self.ridges, self._backgrounds, strict=True):
            if design.ndim > 2:
                ridges = ridges._replace(intercept=0 * ridges.intercept)
            parts.append(evaluate_in_blocks(ridges, design))
            if background:
                background.add_to(parts[-1], self._index, design)
        return parts[0][:, :, None] if len(parts) == 1 else np.stack(parts, axis=-1)

    def draws(self, codes: np.ndarray) -> np.ndarray:
        """(draws, m, component)."""
        return self.transform.expected(self.at(self.inputs.design(codes)), self.sigma[:, None])

    def blocks(self, codes: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """`draws` for one block of rows after another, checked for overflow."""
        fitting = 2 * BLOCK_SIZE // (len(self._index) * len(self.ridges))
        unit = ROW_BLOCKS[fitting >= ROW_BLOCKS[1]]
        height = max(min(fitting // unit, 4), 1) * unit
        for start in range(0, len(codes), height):
            block = self.draws(codes[start : start + height])
            require_finite(block, start)
            yield slice(start, start + height), block

    def moments(self, codes: np.ndarray) -> np.ndarray:
        """(2, m, component): the mean and the variance."""
        found = np.empty((2, len(codes), len(self.ridges)))
        for rows, block in self.blocks(codes):
            with np.errstate(over="ignore"):
                found[:, rows] = block.mean(axis=0), block.var(axis=0)
        return found

    def gradients(self, codes: np.ndarray, features: np.ndarray) -> np.ndarray:
        """(draws, m, feature, component): the derivatives in these numeric features."""
        with double_precision():
            design, slopes = _with_slopes(lambda each: self.inputs.design(each, jnp), codes)
        directions = slopes[:, None] * (self.inputs.column_feature == features[:, None])
        rows = np.stack(np.broadcast_arrays(design[:, None], directions))
        found = self.at(rows.reshape(2, -1, design.shape[1]))
        found = found.reshape(len(found), *directions.shape[:2], -1)
        if not self.transform.linear:
            with double_precision():
                expected = functools.partial(
                    self.transform.expected, sd=self.sigma[:, None], xp=jnp
                )
                found *= _with_slopes(expected, self.at(design))[1][:, :, None]
        require_finite(found.sum(axis=2), 0)
        return found

    def held_out(self, component: int, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """(draws, n): the working response at each training row, given the ridges and other rows.

        With a background it is uncertain, and its sd comes second.
        """
        if background := self._backgrounds[component]:
            mean, sd = background.held_out()[:, self._index]
            return mean, sd * self.sigma[:, component, None]
        return evaluate_in_blocks(self.ridges[component], self.inputs.design(codes)), None

    def pick(self, codes: np.ndarray, index: np.ndarray) -> np.ndarray:
        """(draws, m, component): those at `index`."""
        if len(index) > FEW_DRAWS or not 0 < len(codes) <= FEW_ROWS[-1]:
            scores = self.take(index).draws(codes)
        else:
            design = pad_axis(
                self.inputs.design(codes), 0, min(h for h in FEW_ROWS if h >= len(codes))
            )
            with double_precision():
                found = [_one(*self._on_device, i, design, self.neighbours) for i in index.tolist()]
            scores = np.array([np.asarray(each)[: len(codes)] for each in found])
            if not self.transform.linear:
                scores = self.transform.expected(scores, self.sigma[index, None])
        if not np.isfinite(scores).all():
            require_finite(scores, 0)
        return scores

    def table(self) -> Table | None:
        """The backgrounds, if there are any, for a JAX program."""
        return tabulate(self._backgrounds, self._index) if any(self._backgrounds) else None

    def kernels(self, component: int) -> Kernel:
        """Each draw's. One without a background has no rates and no variances."""
        if background := self._backgrounds[component]:
            found = Kernel(*(array[self._index] for array in background.kernels))
            return found._replace(rates=found.rates * background.present[self._index, None])
        blank: list[Any] = [np.zeros((len(self._index), k)) for k in (len(self.inputs.terms), 1, 3)]
        return Kernel(*blank)

    def background_reads(self, component: int, features: Sequence[int]) -> np.ndarray:
        """Whether each draw has a background that depends on all of `features`."""
        rates = self.kernels(component).rates
        columns = (list(self.inputs.features[feature].columns) for feature in features)
        return np.all([rates[:, each].any(axis=1) for each in columns], axis=0)

    def resolution(self, component: int) -> np.ndarray:
        """For each draw, the sd of what it cannot tell about one row from the others.

        It is σ without a background. With one, σ can be far below anything that the data resolve.
        """
        background = self._backgrounds[component]
        return self.sigma[:, component] * (background.spreads[self._index] if background else 1.0)

    def owners(self, draws: Draw) -> np.ndarray:
        """The feature in each place of each ridge, shaped like `draws.inputs`; -1 if unused."""
        used = np.arange(draws.inputs.shape[-1]) < np.asarray(draws.size)[..., None]
        return np.append(self.inputs.column_feature, -1)[np.where(used, draws.inputs, -1)]

    def working(self) -> "FittedFunction":
        """The function whose scores are this one's working response."""
        return replace(self, transform=Identity())

    def take(self, index: np.ndarray | slice) -> "FittedFunction":
        ridges = tuple(Draw(*(array[index] for array in draws)) for draws in self.ridges)
        return replace(self, ridges=ridges, _index=self._index[index])

    def component(self, place: int) -> "FittedFunction":
        return replace(self, ridges=(self.ridges[place],), _backgrounds=(self._backgrounds[place],))

    def terms_with(self, features: Sequence[int]) -> "FittedFunction":
        """The terms that read all of `features`; no other survives a difference in them."""
        if not self.transform.linear:
            return self
        held = map(self.owners, self.ridges)
        keep = (np.all([np.any(each == f, axis=-1) for f in features], axis=0) for each in held)
        backgrounds = tuple(
            each if self.background_reads(c, features).any() else None
            for c, each in enumerate(self._backgrounds)
        )
        return replace(self, ridges=tuple(map(_only, self.ridges, keep)), _backgrounds=backgrounds)

    def blurred(self, width: float) -> "FittedFunction":
        """With no edge of a box narrower than this, in standard deviations of a numeric input."""
        most = np.append(np.where(self.inputs.is_dummy, np.inf, 1 / width), np.inf)

        def one(draws: Draw) -> Draw:
            own = np.where(np.asarray(draws.kind)[..., None] == BOX, most[draws.inputs], np.inf)
            weights: Any = np.clip(draws.weights, -own, own)
            return draws._replace(weights=weights)

        return replace(self, ridges=tuple(map(one, self.ridges)))

    def background_alone(self) -> "FittedFunction":
        ridges = tuple(_only(each, np.zeros(each.size.shape, bool)) for each in self.ridges)
        return replace(self.working(), ridges=ridges)

    @functools.cached_property
    def _on_device(self) -> tuple[Draw, Table | None]:
        def padded(array: np.ndarray) -> np.ndarray:
            """So that fits of like size share a program."""
            return pad_axis(array, 2, round_up(array.shape[2], 32)) if array.ndim > 2 else array

        return jax.device_put((jax.tree.map(padded, stacked_ridges(self.ridges)), self.table()))


@functools.partial(jax.jit, static_argnums=4)
def _one(ridges: Draw, table: Table | None, index: Array, design: Array, neighbours: int) -> Array:
    own = Draw(*(array[index] for array in ridges))
    values = evaluate(own, design, jnp.max(jnp.sum(own.size > 0, axis=1)))
    return (values if table is None else values + table.one(index, design, neighbours)).T


def _only(draws: Draw, keep: np.ndarray) -> Draw:
    """These ridges, without the intercept."""
    kept = draws._replace(
        intercept=0 * draws.intercept,
        size=draws.size * keep,
        coefficients=draws.coefficients * keep[..., None],
    )
    return compact(kept)


def _with_slopes(function: Any, values: np.ndarray) -> Any:
    """For a function each of whose results depends on one value."""
    return jax.device_get(jax.jvp(function, (jnp.asarray(values),), (jnp.ones(values.shape),)))


def require_finite(values: np.ndarray, first_row: int) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        finite = np.isfinite(values.sum(axis=0)).all(axis=-1)
    if not finite.all():
        raise DataError(
            f"Row {first_row + np.argmin(finite)} of X lies so far from the training data that its "
            "prediction overflows. Check the row's values and units."
        )
