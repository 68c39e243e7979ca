"""The posterior mean and sd at each x, in the user's units, from the GP's exact formulas.

`Fit.predict`, `Fit.as_function` and both kinds of export all run this code. Its methods therefore
take an array namespace `xp`, and keep to the array API.

Each principal component of y is fitted on a *working scale*, on which its noise is additive. Its
posterior there is a mixture of normals, whose *members* are weighted MCMC draws. The way back to y
has three steps: `transform` undoes a power, limits or the probit of a single output; `loadings`
and `center` combine the components; and `link` undoes a power that several outputs share. A fit
has at most one of `transform` and `link`, and either goes only with noise of one normal variance.

The *design* is the matrix of standardised inputs and dummies. `evaluate(part, design)` computes one
basis expansion in whichever way suits the caller.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from bppr_jax.data.links import Link
from bppr_jax.model.responses import Response
from bppr_jax.posterior.function.expansions import Evaluate
from bppr_jax.posterior.function.mixture import Mixture


class MemberNoise(NamedTuple):
    """The noise's sd on one component's working scale, under each member of its mixture."""

    kind: Any
    parameters: dict[str, np.ndarray]  # by member
    scale: Float[np.ndarray, "members 1"]

    def __call__(self, design: Float[Any, "m p"], xp: Any) -> Float[Any, "members m"]:
        return xp.asarray(self.scale) * self.kind.scales(self.parameters, design, xp)


class Pairing(NamedTuple):
    """Joint draws of the components, each of which takes one member of every mixture.

    A member is taken a whole number of times, so its weight is rounded to a multiple of a draw's.
    """

    members: tuple[np.ndarray, ...]  # for each component, the member that each joint draw takes
    weights: Float[np.ndarray, " draws"]


@dataclass(frozen=True, eq=False)
class Emulator:
    """Mixtures for the components of the response, and the way from those to the outputs."""

    mixtures: tuple[Mixture, ...]
    noises: tuple[MemberNoise, ...]
    pairing: Pairing
    transform: Response
    link: Link | None
    limits: tuple[float | None, float | None] | None
    center: Float[np.ndarray, " outputs"]
    # A typical size of each output. The two fields after it are divided by it, so that their
    # squares stay within a float's range.
    unit: Float[np.ndarray, " outputs"]
    loadings: Float[np.ndarray, "components outputs"]
    truncation_sd: Float[np.ndarray, " outputs"]  # of what the components miss at a typical row

    @property
    def is_linear(self) -> bool:
        """Whether the outputs are linear in the components' working scales."""
        return self.transform.linear and self.link is None

    def prepare(self, of_members: bool) -> int:
        """Compute the coefficients of every member's function, or only of the mixtures' means.

        It returns the number of basis functions, which measures the cost of one row.
        """
        return sum(mixture.prepare(of_members) for mixture in self.mixtures)

    def mean(self, design: Any, xp: Any, evaluate: Evaluate) -> Float[Any, "m outputs"]:
        """Return the posterior mean of f, where f is the mean of y over the noise."""
        if not self.is_linear:
            return self.nonlinear_mean(design, xp, evaluate)
        scores = [mixture.mean(design, xp, evaluate) for mixture in self.mixtures]
        return self.to_outputs(xp.stack(scores, axis=-1), xp)

    def nonlinear_mean(self, design: Any, xp: Any, evaluate: Evaluate) -> Float[Any, "m outputs"]:
        """Return the mean of y over the noise and the GP, averaged over the members."""
        if self.link is not None:
            means, variances = self.joint_draws(design, xp, evaluate, row_scales=1.0)
            return self.average(
                self.link.expected(*self.on_link_scale(means, variances, xp), xp), xp
            )
        (mixture,) = self.mixtures
        means, variances = mixture.members(design, xp, evaluate)
        sds = xp.sqrt(variances + mixture.sigma[:, None] ** 2)
        scores = xp.asarray(mixture.weights) @ self.transform.expected(means, sds, xp)
        return self.to_outputs(scores[:, None], xp)

    def mean_and_sd(self, design: Any, xp: Any, evaluate: Evaluate, row_scales: Any) -> Any:
        """Return the mean and the sd of a new observation, each (m, outputs).

        `row_scales` multiplies the noise's sd. It is one number, or one for each row.
        """
        if self.link is not None:
            means, variances = self.joint_draws(design, xp, evaluate, row_scales)
            means, sds = self.on_link_scale(means, variances, xp)
            expected = self.link.expected(means, sds, xp)
            mean = self.average(expected, xp)
            squares = (expected - mean) ** 2 + self.link.variance(means, sds, xp)
            return mean, xp.sqrt(self.average(squares, xp))
        score_means, score_variances = [], []
        for mixture, noise in zip(self.mixtures, self.noises, strict=True):
            means, variances = mixture.members(design, xp, evaluate)
            sds = xp.sqrt(variances + (noise(design, xp) * row_scales) ** 2)
            expected, weights = self.transform.expected(means, sds, xp), xp.asarray(mixture.weights)
            score_means.append(weights @ expected)
            squares = (expected - score_means[-1]) ** 2 + self.transform.variance(means, sds, xp)
            score_variances.append(weights @ squares)
        # The components are independent.
        variance = xp.stack(score_variances, axis=-1) @ xp.asarray(self.loadings**2)
        sd = self.unit * xp.sqrt(variance + self.truncation_variance(row_scales, xp))
        return self.to_outputs(xp.stack(score_means, axis=-1), xp), sd

    def joint_draws(self, design: Any, xp: Any, evaluate: Evaluate, row_scales: Any) -> Any:
        """Return each joint draw's mean and variance, (draws, m, outputs), before any transform.

        They are centred, and in the outputs' `unit`. The variance includes the noise, unless
        `row_scales` is None.
        """
        all_means, all_variances = [], []
        for mixture, members in zip(self.mixtures, self.pairing.members, strict=True):
            means, variances = mixture.members(design, xp, evaluate)
            # Pairing rounds the members' weights, so shift the draws back to the mixture's mean.
            rounded = np.bincount(members, self.pairing.weights, len(mixture.weights))
            all_means.append(means + xp.asarray(mixture.weights - rounded) @ means)
            all_variances.append(variances + xp.zeros_like(means))
        means = self.combine(all_means, self.loadings, xp)
        variances = self.combine(all_variances, self.loadings**2, xp)
        if row_scales is None:
            return means, variances
        return means, variances + self.noise_variances(design, xp, row_scales)

    def noise_variances(self, design: Any, xp: Any, row_scales: Any) -> Any:
        """Return each joint draw's variance of y round f. It broadcasts to (draws, m, outputs)."""
        by_member = [(noise(design, xp) * row_scales) ** 2 for noise in self.noises]
        variances = self.combine(by_member, self.loadings**2, xp)
        return variances + self.truncation_variance(row_scales, xp)

    def combine(self, by_member: list[Any], factors: np.ndarray, xp: Any) -> Any:
        """Sum the components' values (members, m), times `factors`, into (draws, m, outputs)."""
        by_draw = [
            xp.take(values, xp.asarray(members), axis=0)
            for values, members in zip(by_member, self.pairing.members, strict=True)
        ]
        if len(by_draw) == 1:
            return by_draw[0][:, :, None] * factors[0]
        return xp.stack(by_draw, axis=-1) @ xp.asarray(factors)

    def truncation_variance(self, row_scales: Any, xp: Any) -> Any:
        """Return the variance of what the components miss. It broadcasts to (m, outputs)."""
        return xp.asarray((np.reshape(row_scales, (-1, 1)) * self.truncation_sd) ** 2)

    def on_link_scale(self, means: Any, variances: Any, xp: Any) -> tuple[Any, Any]:
        """Turn the results of `joint_draws` into means and sds of the transformed outputs."""
        return self.center + self.unit * means, self.unit * xp.sqrt(variances)

    def average(self, values: Float[Any, "draws m outputs"], xp: Any) -> Float[Any, "m outputs"]:
        """Return the weighted mean over the joint draws."""
        return xp.sum(self.pairing.weights[:, None, None] * values, axis=0)

    def to_outputs(self, scores: Float[Any, "m components"], xp: Any) -> Float[Any, "m outputs"]:
        """Combine the components' values into outputs, clipped to any limits of y."""
        values = scores @ xp.asarray(self.loadings * self.unit) + self.center
        return values if self.limits is None else xp.clip(values, *self.limits)
