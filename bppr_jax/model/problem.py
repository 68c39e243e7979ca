"""One regression problem: the padded data and the prior, which together define a posterior.

Whatever only helps the sampler is kept apart from it, in `mcmc`: the weights of proposals and the
initial values.

The working response, or target, is y on the scale that the model fits. The terms of f are ridge
functions and boxes, and each of those two sorts is a family. σ² is the noise variance, and τ scales
the prior variance of the coefficients. A whitening matrix W makes the errors independent with
variance σ². The noise floor is a small amount for each row that keeps σ² above zero.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from bppr_jax.model.whitening import Whitening

# What a design column holds: 0 or 1, too few values for a spline, or anything else.
DUMMY, DISCRETE, CONTINUOUS = 0, 1, 2


class Data(NamedTuple):
    """The training data, standardised and shuffled. Padded rows and columns hold zeros."""

    x: Float[Array, "p n"]  # the design matrix, transposed
    target: Float[Array, " n"]  # the working response
    censoring: Float[Array, " n"]  # -1 or 1 where the target is a lower or upper limit, else 0
    row_mask: Float[Array, " n"]  # 1 for a real row and 0 for padding
    sqrt_weights: Float[Array, " n"]  # the weights have mean 1
    num_rows: Int[Array, ""]  # without the padding
    known_variance: Float[Array, ""]  # σ² if it is known, and otherwise 0
    column_kinds: Int[Array, " p"]  # DUMMY, DISCRETE or CONTINUOUS
    column_ranges: Float[Array, "2 p"]  # the least and the greatest value of each column


class Whitened(NamedTuple):
    """The target and the intercept's column, multiplied by a whitening matrix W.

    The target is also centred, so that the intercept is independent of the other coefficients.
    """

    whitening: Whitening  # W
    y: Float[Array, " n"]  # W (target - mean)
    mean: Float[Array, ""]  # the generalised least squares estimate of the target's mean
    sum_of_squares: Float[Array, ""]  # y'y, plus the noise floor
    ones: Float[Array, " n"]  # W1, the intercept's column, to which y is orthogonal
    total_precision: Float[Array, ""]  # the squared length of W1
    log_det: Float[Array, ""]  # of the covariance of GP plus noise if the kernel is sampled, else 0


class PriorArrays(NamedTuple):
    """The numbers of a `Prior`, as arrays. They can change without compiling the sampler again."""

    # The number of ridges is Poisson with mean λ. λ has a gamma prior with this mean, and with the
    # dispersion as its squared coefficient of variation. At a dispersion of zero, λ is known.
    mean_ridges: Float[Array, ""]
    count_dispersion: Float[Array, ""]
    max_terms: Int[Array, ""]  # M_max, the most terms that f may have
    size_probabilities: Float[Array, " A+1"]  # π(a), that a ridge has a = 0, 1, ... inputs
    # A set J of a inputs has probability π(J | a) = Π input_weights[J] / exp(log_set_norm[a]).
    input_weights: Float[Array, " p"]  # 0 for a column that is excluded; the others have mean 1
    log_set_norm: Float[Array, " A+1"]
    knot_quantile: Float[Array, ""]  # q, the quantile of projections that bounds the first knot
    prob_local: Float[Array, ""]  # p₀, that the first knot lies above the least projection
    tau_shape: Float[Array, ""]
    tau_scale: Float[Array, ""]
    # The paper's prior shrinks the intercept towards the zero of the uncentred response. This is
    # the response's mean above that zero. It is 0 under a flat prior on the intercept.
    response_mean: Float[Array, ""]
    by_family: dict[str, Any]  # what each family of terms adds, under the family's name

    @property
    def allowed_inputs(self) -> Array:
        """Return a mask of the design columns that f may depend on."""
        return self.input_weights > 0

    def log_density_of_log_tau(self, tau: Array) -> Array:
        """Return the log prior density of log τ, shifted so that it is 0 at its mode."""
        ratio = self.tau_scale / self.tau_shape / tau
        return self.tau_shape * (jnp.log(ratio) + 1 - ratio)


class Problem(NamedTuple):
    """The data, their whitened form and the prior.

    A problem is first whitened by the rows' weights alone. A noise with unknowns, or a Gaussian
    process, gives a copy of it with another whitening.
    """

    data: Data
    whitened: Whitened
    prior: PriorArrays

    def whitened_by(self, whitening: Whitening, noise_floor: float) -> "Problem":
        """Return the same problem under another whitening matrix."""
        data = self.data
        ones, y = whitening(jnp.stack([data.row_mask, data.target]))
        total_precision = ones @ ones
        mean = ones @ y / total_precision
        y -= mean * ones
        whitened = self.whitened._replace(
            whitening=whitening,
            y=y,
            mean=mean,
            sum_of_squares=y @ y + noise_floor * data.num_rows,
            ones=ones,
            total_precision=total_precision,
        )
        return self._replace(whitened=whitened)

    def with_data(self, **fields: Any) -> "Problem":
        """Return a copy with these fields of the data replaced. It is not whitened again."""
        return self._replace(data=self.data._replace(**fields))

    def with_prior(self, **fields: Any) -> "Problem":
        """Return a copy with these fields of the prior replaced."""
        return self._replace(prior=self.prior._replace(**fields))
