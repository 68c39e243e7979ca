"""What every move is given, what it returns, and the helpers that moves share.

A move proposes a new term of f, a ridge function or a box, for one slot of the padded array of
terms. Each of those two sorts of term is a family. A replica is a chain's copy at one temperature.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from bppr_jax.mcmc.proposal_weights import ProposalWeights
from bppr_jax.mcmc.randomness import MoveRandoms
from bppr_jax.model.numerics.second_forms import entry, short_sum
from bppr_jax.model.problem import Problem
from bppr_jax.model.ridge_priors import RidgePrior
from bppr_jax.model.terms import Ridges, Term


class Context(NamedTuple):
    """The present state of a replica, and the slot that a move is to change."""

    problem: Problem
    proposal_weights: ProposalWeights
    ridge_prior: RidgePrior
    terms: Term  # all the slots
    num_terms: Int[Array, ""]  # M, the number of slots that hold a term
    slot: Int[Array, ""]  # a free slot for a birth; otherwise an active one, chosen uniformly
    term: Term  # what that slot holds
    log_step: Float[Array, ""]  # the tuned size of a small change of direction

    @property
    def other_ridges(self) -> Bool[Array, " slots"]:
        """Return which of the other slots hold a ridge."""
        is_other_slot = jnp.arange(len(self.terms.size)) != self.slot
        return self.terms.active & (self.terms.family == Ridges.code) & is_other_slot

    @property
    def mean_ridges(self) -> Array:
        """Return the expectation of λ, the mean number of ridges, given the other slots' ridges.

        With λ integrated out, a birth has the ratio that it would have if λ were this number.
        """
        mean, dispersion = self.problem.prior.mean_ridges, self.problem.prior.count_dispersion
        return (
            mean * (1 + dispersion * short_sum(1.0 * self.other_ridges)) / (1 + dispersion * mean)
        )


class Proposal(NamedTuple):
    """A new term for the context's slot."""

    term: Term
    # The log of prior ratio × proposal ratio × Jacobian, or -inf if the move is impossible.
    log_ratio: Float[Array, ""]


Move = Callable[[Context, MoveRandoms], Proposal]


def new_term(
    randoms: MoveRandoms, family_code: int, size: Array, inputs: Array, direction: Array
) -> Term:
    """Return a term whose position, scale and roughness are drawn from their uniform priors."""
    position, scale, roughness = randoms.uniform(), randoms.uniform(), randoms.uniform()
    return Term(size, inputs, direction, position, scale, roughness, jnp.int32(family_code))


def birth_of(
    context: Context, term: Term, mean_count: Array, log_importance: ArrayLike
) -> Proposal:
    """Propose to add a term whose family has a Poisson prior with the mean `mean_count`.

    `log_importance` is the log of the term's prior density over its proposal density. The ratio
    is the paper's, and holds if this birth is as frequent as the death that reverses it.
    """
    log_ratio = jnp.log(mean_count / (context.num_terms + 1)) + log_importance
    return Proposal(term, only_if(context.num_terms < context.problem.prior.max_terms, log_ratio))


def death_of(context: Context, mean_count: Array, log_importance: ArrayLike) -> Proposal:
    """Propose to empty the slot, as the reverse of `birth_of`."""
    log_ratio = jnp.log(context.num_terms / mean_count) - log_importance
    return Proposal(jax.tree.map(jnp.zeros_like, context.term), log_ratio)


def symmetric(term: Term, is_possible: Array | bool = True) -> Proposal:
    """Return a proposal that is as likely as its reverse, and has the same prior density."""
    return Proposal(term, only_if(is_possible, jnp.float64(0.0)))


def only_if(is_possible: Array | bool, log_ratio: Array) -> Array:
    """Return the log ratio, or -inf, which is always rejected, if the move is impossible."""
    return jnp.where(is_possible, log_ratio, -jnp.inf)


def random_index(randoms: MoveRandoms, count: Array | int) -> Array:
    """Return one of 0, ..., count - 1, with equal probabilities."""
    return (randoms.uniform() * count).astype(jnp.int32)


def without_input(term: Term, index: Array) -> Term:
    """Return the term without its input at this index. Its last input moves into the gap."""
    indices, last = jnp.arange(len(term.inputs)), term.size - 1

    def close_gap(values: Array) -> Array:
        filled = jnp.where(indices == index, entry(values, last), values)
        return jnp.where(indices < last, filled, 0)

    return term._replace(
        size=last, inputs=close_gap(term.inputs), direction=close_gap(term.direction)
    )


def reflect(value: Array) -> Array:
    """Fold a value into the interval from 0 to 1, by reflecting it in the ends."""
    return jnp.abs(value - 2 * jnp.round(value / 2))


def normalised(vector: Array) -> Array:
    """Scale a vector to unit length. A zero vector stays zero."""
    squared_norm = short_sum(vector**2)
    # XLA mistakes a plain x / f(Σ g(x)) for a softmax, and spends minutes compiling it for a GPU.
    return vector / jnp.sqrt(jnp.where(squared_norm > 0, squared_norm, 1.0))
