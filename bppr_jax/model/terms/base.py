"""What a term of f is, and what every family of terms must provide.

f(x) = intercept + Σₘ βₘ' bₘ(x), where bₘ is the basis of term m. The coefficients βₘ are normal a
priori and are integrated out, so a family only has to turn a term's parameters into its basis.

A family is one sort of term, such as ridge functions or boxes, and its kinds are its variants, such
as a spline or a linear ridge. A slot is a place for one term in a padded array, with room for A
inputs and K basis functions. A `Draw` is a posterior draw of all the terms.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from bppr_jax.model.prior import Prior
from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge_priors import RidgePrior


class Term(NamedTuple):
    """The parameters of one term (φ in the paper), or a padded array of slots that hold terms.

    The fields are named for a ridge. Another family keeps its own parameters in the same arrays,
    and reads them through a named tuple of its own, as `Box` does. In every family, `position`,
    `scale` and `roughness` are uniform on (0, 1) a priori.
    """

    size: Int[Array, "*slots"]  # a, the number of inputs; zero marks a free slot
    inputs: Int[Array, "*slots A"]  # J, the design columns, in the first `size` entries
    direction: Float[Array, "*slots A"]  # θ, a unit vector on those inputs, and then zeros
    position: Float[Array, "*slots"]  # of the first knot between its bounds: (t₀ - L) / (U - L)
    scale: Float[Array, "*slots"]  # sets the prior sd of the coefficients, under `Shrinkage`
    roughness: Float[Array, "*slots"]  # sets how slowly that sd falls for wigglier functions
    family: Int[Array, "*slots"]  # the `code` of the term's family

    @classmethod
    def empty(cls, shape: tuple[int, ...], input_slots: int) -> "Term":
        """Return free slots of this shape, as NumPy arrays."""
        zeros: Any = np.zeros
        return cls(
            size=zeros(shape, np.int32),
            inputs=zeros((*shape, input_slots), np.int32),
            direction=zeros((*shape, input_slots)),
            position=zeros(shape),
            scale=zeros(shape),
            roughness=zeros(shape),
            family=zeros(shape, np.int32),
        )

    @property
    def active(self) -> Bool[Array, "*slots"]:
        """Return which slots hold a term."""
        return self.size > 0

    @property
    def input_mask(self) -> Bool[Array, "*slots A"]:
        """Return which entries of `inputs` and `direction` are in use."""
        return jnp.arange(self.inputs.shape[-1]) < self.size[..., None]


class Basis(NamedTuple):
    """A term's basis functions on the training rows, before whitening, centring and scaling."""

    values: Float[Array, "K n"]  # rows beyond the first `num_columns` are zero
    num_columns: Int[Array, ""]
    is_spline: Bool[Array, ""]  # a spline has K columns, and any other term has one
    kind: Int[Array, ""]  # one of the family's `kinds`, which a draw keeps
    knots: Float[Array, " K+2"]  # a draw keeps these too, and the family says what they mean
    valid: Bool[Array, ""]  # false if the term has prior probability zero on these data


class StoredTerm(NamedTuple):
    """One slot of one `Draw`, without the padding of its inputs and weights."""

    kind: int
    inputs: np.ndarray
    weights: np.ndarray
    knots: np.ndarray


class StoredTerms(NamedTuple):
    """The slots of a `Draw`, or any array of terms from such slots."""

    kind: Int[Any, "*terms"]
    inputs: Int[Any, "*terms A"]
    weights: Float[Any, "*terms A"]
    knots: Float[Any, "*terms K+2"]
    coefficients: Float[Any, "*terms K"]


class ColumnLabel(NamedTuple):
    """How to write a standardised design column in the user's names and units."""

    name: str
    is_dummy: bool
    # The column is (expression - center) / scale, for an expression such as "x1" or "log(x1)".
    expression: str
    center: float
    scale: float
    format_value: Callable[[float], str]  # from a value of the column to the input's, as text


class Description(NamedTuple):
    """A term in words, as a function of one number."""

    formula: str  # that number, in the user's names and units
    projection: np.ndarray  # its value on each row


class ColumnChange(NamedTuple):
    """How the design columns change when rows are added and the inputs are standardised again."""

    new_columns: np.ndarray  # the index that each old column now has
    slope_factors: np.ndarray  # for each old column, the factor that keeps a slope along it
    old_design: np.ndarray  # (old rows, old columns)
    new_design: np.ndarray  # (all rows, new columns), with the old rows first


@dataclass(frozen=True, kw_only=True)
class TermFamily(ABC):
    """A family of terms, such as ridges or boxes. Its fields are constants that a file keeps."""

    # Saved files depend on all four of these, so none may change.
    name: ClassVar[str]  # in the plural
    singular: ClassVar[str]
    code: ClassVar[int]  # marks its terms in `Term.family`
    kinds: ClassVar[Mapping[int, str]]  # the codes that it owns in `Draw.kind`, and their names

    # For each kind, the named tuple that evaluates stored terms at new inputs. It is made by
    # `of(terms: StoredTerms, width, xp)`, where `width` counts the design columns, and terms of
    # other kinds must come out as zero, as must arrays of zeros. Called as `(design, xp)`, it
    # returns each term's values, (terms, rows). It may use only the array namespace `xp`, since
    # it also runs in exported models.
    fitted_types: ClassVar[Mapping[int, Any]]

    @classmethod
    def smoothed_weights(cls, weights: np.ndarray, steepest: np.ndarray) -> np.ndarray:
        """Return `Draw.weights` under which no step along an input is steeper than `steepest`."""
        return weights

    @abstractmethod
    def prior_arrays(self, prior: Prior, num_allowed_inputs: int) -> Any:
        """Return the numbers of its prior, which become `problem.prior.by_family[name]`."""

    @abstractmethod
    def basis(self, problem: Problem, term: Term, ridge_prior: RidgePrior, num_basis: int) -> Basis:
        """Evaluate one term's basis functions on the training rows.

        Under `vmap` this also runs on terms of other families, and the result is discarded.
        """

    @abstractmethod
    def stored_weights(self, terms: Term, kinds: Array) -> Float[Array, "*slots A"]:
        """Return `Draw.weights`. With the inputs and the knots, they must determine the basis."""

    @classmethod
    @abstractmethod
    def describe(
        cls, term: StoredTerm, labels: Sequence[ColumnLabel], design: np.ndarray
    ) -> Description:
        """Write a stored term in words, and evaluate those words on the rows of `design`."""

    @classmethod
    @abstractmethod
    def transfer(cls, term: Term, change: ColumnChange) -> Term:
        """Return the term that is most like this one after rows are added.

        The arrays are NumPy's. The caller renumbers the inputs afterwards.
        """
