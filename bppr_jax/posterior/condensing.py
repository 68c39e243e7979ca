"""From all of a posterior's draws to the few weighted ones that its emulator evaluates.

With an exact GP, every distinct kernel among the draws is costly to evaluate. So the posterior is
*condensed*: a few draws are weighted to match the mean and spread of all of them at some *probe
points*. Given a draw, f at a point is normal, so the weighted draws are the *members* of a
*mixture* of normals.

A *component* is one of the responses that are fitted separately: y itself, or a principal component
of several outputs. Each has its own mixture, on the scale of the *working response*, where its
noise is additive. The *design* is the matrix of standardised inputs and dummies.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bppr_jax.model.responses import Response
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.emulator import Emulator, MemberNoise, Pairing
from bppr_jax.posterior.function.evaluation import evaluate_in_numpy
from bppr_jax.posterior.function.mixture import Mixture
from bppr_jax.posterior.function.selection import MAX_ADDITIONS, choose_weights
from bppr_jax.posterior.function.terms import DRAWS_AT_A_TIME, take_draws
from bppr_jax.posterior.noise import RowNoise
from bppr_jax.run.host.cores import in_threads, one_blas_thread

NUM_PROBES = 512
# This many draws from the mixtures stand for all the draws, where a draw's chain does not matter.
NUM_QUICK_DRAWS = 400
# Under a transform, f's variance at a probe point counts as at least this share of its average.
LEAST_VARIANCE_SHARE = 0.01
# The number of joint draws of several components, when there are few outputs and when many.
JOINT_DRAWS, JOINT_DRAWS_OF_A_FIELD, MANY_OUTPUTS = 128, 32, 100


def is_condensed(posterior: Posterior) -> bool:
    """Return whether prediction uses a subset of the draws, which it does with an exact GP.

    Ridges alone are cheap, so a fit without a GP uses every draw. So does a fit of many rows, whose
    GP is evaluated by its sample paths.
    """
    return any(gp is not None and gp.is_exact for gp in posterior.function.gps)


def _remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep the results of `function(posterior, *arguments)` with the posterior."""

    @functools.wraps(function)
    def look_up(posterior: Posterior, *arguments: Any) -> Any:
        key = (function.__name__, *arguments)
        if key not in posterior.derived:
            posterior.derived[key] = function(posterior, *arguments)
        return posterior.derived[key]

    return look_up


@_remembered
def mixture(posterior: Posterior, component: int) -> Mixture:
    """Return the mixture by which a component is predicted."""
    total = posterior.total_draws
    every_draw = Mixture.of(posterior.function.component(component), np.full(total, 1 / total))
    if not is_condensed(posterior):
        return every_draw
    return _thinned(posterior, component, every_draw, MAX_ADDITIONS)


@_remembered
def coarse_mixture(posterior: Posterior, component: int, num_kernels: int) -> Mixture:
    """Return a mixture of at most `num_kernels` kernels, for searches that allow for its error."""
    return _thinned(posterior, component, mixture(posterior, component), num_kernels)


def draw_weights(posterior: Posterior) -> np.ndarray | None:
    """Return every draw's weight in prediction, (component, draws), unless all are equal."""
    if not is_condensed(posterior):
        return None
    weights = np.zeros((len(posterior.function.ridges), posterior.total_draws))
    for component, row in enumerate(weights):
        chosen = mixture(posterior, component)
        row[chosen.draws] = chosen.weights
    return weights


def restore_weights(posterior: Posterior, weights: np.ndarray) -> None:
    """Take the weights that `draw_weights` gave, in place of choosing them again."""
    for component, row in enumerate(weights):
        function = posterior.function.component(component)
        posterior.derived["mixture", component] = Mixture.of(function, row)


@_remembered
def emulator(posterior: Posterior, output: int | None = None) -> Emulator:
    """Return the emulator of all the outputs, or of one and only the components that it needs."""
    return emulator_for_noise(posterior, output, None)


def emulator_for_noise(
    posterior: Posterior, output: int | None, noise: RowNoise | None, prob: float = 0.95
) -> Emulator:
    """Return the emulator of one output or all, with this noise or else with the fit's kind.

    Noise that is not normal is replaced by the normal with the same central interval of
    probability `prob`.
    """
    response = posterior.response
    outputs = slice(None) if output is None else slice(output, output + 1)
    loadings, truncation_sd = response.loadings[:, outputs], response.truncation_sd[outputs]
    components = np.flatnonzero(loadings.any(axis=1)).tolist() or [0]
    mixtures = tuple(mixture(posterior, component) for component in components)
    unit = output_unit(posterior, outputs)
    return Emulator(
        mixtures=mixtures,
        noises=tuple(_member_noise(posterior, c, noise, prob) for c in components),
        pairing=_pair(posterior, components),
        transform=posterior.transform,
        link=response.link and replace(response.link, top=response.link.top[outputs]),
        limits=response.limits or None,
        center=response.center[outputs],
        unit=unit,
        loadings=loadings[components] / unit,
        truncation_sd=truncation_sd / unit / posterior.noise.spread[0],
    )


@_remembered
def resampled(posterior: Posterior, count: int, num_kernels: int | None = None) -> Posterior:
    """Return `count` draws from the mixtures, or from coarse ones of so many kernels, as one chain.

    They share a few kernels, and so their sample paths cost far less than the chains'. A posterior
    that is not condensed gives its evenly spaced draws instead.
    """
    function, total = posterior.function, posterior.total_draws
    if not is_condensed(posterior):
        return posterior.take(np.linspace(0, total - 1, count).astype(int))
    ridges, gps, orders = [], [], []
    for component in range(len(function.ridges)):
        members = mixture(posterior, component)
        if num_kernels is not None:
            members = coarse_mixture(posterior, component, num_kernels)
        draws = members.draws[members.resampled_members(count)]
        gp, index = function.gp(component)
        gps.append(gp.resample(index[draws]) if gp else None)
        # The components are independent, so each is shuffled in its own way.
        orders.append(np.random.default_rng(component).permutation(count))
        ridges.append(take_draws(function.ridges[component], draws[orders[-1]]))
        if component == 0:  # only a fit of one component has noise with parameters
            noise = posterior.noise.take(draws[orders[0]])
    function = replace(function, ridges=tuple(ridges), gps=tuple(gps), index=np.stack(orders, 1))
    return replace(posterior, function=function, noise=noise, num_chains=1)


def quick_draws(posterior: Posterior) -> Posterior:
    """Return draws that stand for all of the posterior's, where their chains do not matter."""
    return resampled(posterior, NUM_QUICK_DRAWS) if is_condensed(posterior) else posterior


def output_unit(posterior: Posterior, outputs: slice = slice(None)) -> np.ndarray:
    """Return a size for each output, in units of which its values' squares stay in range."""
    response = posterior.response
    largest = np.abs(response.loadings[:, outputs]).max(axis=0)
    unit = np.maximum(largest, response.truncation_sd[outputs])
    return np.where(unit > 0, unit, 1.0)


def _thinned(posterior: Posterior, component: int, whole: Mixture, max_additions: int) -> Mixture:
    """Return some members of a mixture, weighted to have its moments at the probe points."""
    design = _probe_points(posterior)
    gp, index = whole.function.gp(0)
    # Draws without a GP are put in groups with negative numbers.
    groups = -1 - np.arange(len(index)) // DRAWS_AT_A_TIME
    if gp is not None:
        groups = np.where(gp.present[index], gp.covariance_of[index], groups)
    means, variances = np.empty((2, len(index), len(design)))

    def fill(group: int) -> None:
        in_group = groups == group
        members = Mixture.of(whole.function, in_group / in_group.sum())
        means[in_group], variances[in_group] = members.members(design, np, evaluate_in_numpy)

    with one_blas_thread():
        in_threads(fill, np.unique(groups))
    noise = posterior.noise.take(whole.draws)
    noise_sds = whole.sigma[:, None] * noise.kind.scales(noise.parameters, design)
    noise_variances = np.broadcast_to(noise_sds**2, means.shape)
    if not posterior.transform.linear:
        score_means, score_variances = _moments_of_f(posterior.transform, whole, means, variances)
        means, variances = np.hstack([means, score_means]), np.hstack([variances, score_variances])
        noise_variances = np.hstack([noise_variances, np.zeros_like(score_means)])
    weights = np.zeros(posterior.total_draws)
    with one_blas_thread():
        weights[whole.draws] = choose_weights(
            means, variances, noise_variances, groups, whole.weights, max_additions
        )
    return Mixture.of(posterior.function.component(component), weights)


def _moments_of_f(
    transform: Response, whole: Mixture, means: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each member's mean and variance of f, given those of the working response."""
    sds, sigma = np.sqrt(variances), whole.sigma[:, None]
    # Two points, one sd on either side, are a quadrature rule that is good enough here.
    low, high = (transform.expected(means + side * sds, sigma) for side in (-1, 1))
    means, variances = (low + high) / 2, ((high - low) / 2) ** 2
    # Where f is all but certain, as far beyond a limit, its error need not be as small as its sd.
    typical_variance = np.mean(whole.weights @ ((means - whole.weights @ means) ** 2 + variances))
    return means, variances + LEAST_VARIANCE_SHARE * typical_variance


def _probe_points(posterior: Posterior) -> np.ndarray:
    """Return the design rows at which the mixture must match the posterior.

    Half lie between pairs of training rows, and so follow any dependence among the inputs. In the
    other half each input varies independently, near its training values and a little beyond.
    """
    inputs, design, rng = posterior.inputs, posterior.design, np.random.default_rng(0)
    count, columns = NUM_PROBES // 2, np.arange(design.shape[1])

    def between(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        first, second = design[rows, columns]
        return first + ~inputs.is_dummy * shares * (second - first)

    whole_rows = rng.integers(len(design), size=(2, count, 1))
    # The dummies of one category come from one row.
    by_input = rng.integers(len(design), size=(2, count, len(inputs.features)))
    near_the_data = between(whole_rows, rng.uniform(0, 0.5, (count, 1)))
    shares = rng.uniform(-0.1, 0.1, (count, len(columns)))
    return np.vstack([near_the_data, between(by_input[..., inputs.column_feature], shares)])


def _member_noise(
    posterior: Posterior, component: int, noise: RowNoise | None, prob: float
) -> MemberNoise:
    """Return each member's noise sd, as that of the normal with the same `prob` interval."""
    members = mixture(posterior, component)
    kind = posterior.noise.kind if noise is None else noise.kind
    parameters = posterior.noise.take(members.draws).parameters
    scale = members.sigma[:, None] * posterior.response.held_out_sd[component]
    if noise is not None and isinstance(noise.by_draw, np.ndarray):
        scale = scale * noise.by_draw[members.draws]
    return MemberNoise(kind, parameters, scale * normal_equivalent(kind, parameters, prob))


def normal_equivalent(kind: Any, parameters: dict[str, np.ndarray], prob: float) -> Any:
    """Return the sd of the normal that has the same central interval as noise of scale 1."""
    from statistics import NormalDist

    if not kind.scalars:
        return 1.0
    level = (1 + prob) / 2
    return kind.quantiles(parameters, np.array([[level]])) / NormalDist().inv_cdf(level)


def _pair(posterior: Posterior, components: list[int]) -> Pairing:
    """Pair the members of independent mixtures, so that they are nearly uncorrelated."""
    mixtures = [mixture(posterior, component) for component in components]
    if len(mixtures) == 1 or not is_condensed(posterior):
        weights = mixtures[0].weights
        return Pairing((np.arange(len(weights)),) * len(mixtures), weights)
    many = len(posterior.response.names) > MANY_OUTPUTS
    count = JOINT_DRAWS_OF_A_FIELD if many else JOINT_DRAWS
    members = tuple(
        np.random.default_rng(component).permutation(each.resampled_members(count))
        for component, each in zip(components, mixtures, strict=True)
    )
    return Pairing(members, np.full(count, 1 / count))
