"""The one evaluator of f: every draw, and every average of draws, is a basis expansion.

A basis is a named tuple of arrays. Called with design rows (m, p), it returns the values of its
functions, (size, m). Ridges, boxes, the GP's kernel and its random Fourier features are all bases.

The code takes an array namespace `xp`. It therefore runs unchanged in NumPy, in JAX and in
ndonnx, and its source is copied into an exported module.

A *design row* holds one point's standardised inputs and dummies. The *working response* is y, or
one of its principal components, standardised and on the scale where the noise is additive.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxtyping import Float

# A function that computes `part(design, xp)`, in whichever way suits the caller.
Evaluate = Callable[[Any, Any], Any]


class Expansion(NamedTuple):
    """Several linear combinations of the functions of one basis."""

    basis: Any
    coefficients: Float[Any, "functions size"]

    def __call__(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "functions m"]:
        return xp.asarray(self.coefficients) @ self.basis(design, xp)


class ConditionalGP(NamedTuple):
    """The GP's exact conditional means and variances, for draws that share a few kernels.

    They are equations 2.25 and 2.26 of Rasmussen and Williams (2006).
    """

    basis: Any  # the kernels' values at the n training rows
    coefficients: Float[Any, "draws kernels*n"]
    # The inverse Cholesky factor of the training rows' covariance over σ², for each kernel.
    inverse_cholesky: Float[Any, "kernels n n"]
    # Each draw's σ² in the column of its kernel, and zero in the others.
    variance_scales: Float[Any, "draws kernels"]

    def __call__(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "2 draws m"]:
        covariances = self.basis(design, xp)
        means = xp.asarray(self.coefficients) @ covariances
        num_kernels, num_rows, _ = self.inverse_cholesky.shape
        by_kernel = xp.reshape(covariances, (num_kernels, num_rows, -1))
        whitened = xp.asarray(self.inverse_cholesky) @ by_kernel
        unexplained = self.basis.prior_variances(design, xp) - xp.sum(whitened * whitened, axis=1)
        # Rounding can leave a variance slightly negative at a training row.
        variances = xp.asarray(self.variance_scales) @ xp.maximum(unexplained, 0.0)
        return xp.stack([means, variances])


class Functions(NamedTuple):
    """Functions of x on the scale of the working response: intercepts plus basis expansions."""

    intercepts: Float[Any, " functions"]
    expansions: tuple[Expansion, ...]

    def __call__(
        self, design: Float[Any, "m p"], xp: Any, evaluate: Evaluate
    ) -> Float[Any, "functions m"]:
        zero_for_each_row = xp.zeros_like(xp.sum(design, axis=1))
        values = self.intercepts[:, None] + zero_for_each_row
        for expansion in self.expansions:
            values = values + evaluate(expansion, design)
        return values


def member_moments(
    functions: Sequence[Functions],
    conditional_gp: ConditionalGP | None,
    design: Float[Any, "m p"],
    xp: Any,
    evaluate: Evaluate,
) -> tuple[Any, Any]:
    """Return the means and variances of draws that are these functions plus any conditional GP.

    Both broadcast to (draws, m).
    """
    means = xp.concatenate([some(design, xp, evaluate) for some in functions], axis=0)
    if conditional_gp is None:
        return means, xp.zeros_like(means[:1, :])
    moments = evaluate(conditional_gp, design)
    return means + moments[0, :, :], moments[1, :, :]
