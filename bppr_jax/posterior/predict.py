"""Predictions in the user's units, from codes. Results keep an output axis, even of length one.

*Codes* are rows of inputs, with numbers as they are and categories as level indices. y is fitted as
*components* (y itself, or the principal components of several outputs), whose standardised values
are *scores*. *Loadings* take scores to outputs. The *truncation error* is the part of the outputs
that the components leave out.

The *working response* is a score on the scale where the noise is additive. A *transform* maps
between the two for a single output. A *link* is a power or log that is applied to several outputs
before their components are found.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bppr_jax.model.responses.normal import GAUSS_HERMITE
from bppr_jax.posterior import condensing
from bppr_jax.posterior.condensing import output_unit
from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.expansions import Evaluate
from bppr_jax.posterior.function.fitted import BLOCK_SIZE, require_finite
from bppr_jax.posterior.noise import RowNoise, of_new_rows
from bppr_jax.posterior.row_blocks import fill_in_blocks


def to_outputs(
    posterior: Posterior, scores: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """Turn scores (..., component) into outputs: in the user's units, or on a link's scale."""
    loadings = posterior.response.loadings
    values = (np.multiply if len(loadings) == 1 else np.matmul)(scores, loadings, out=out)
    values += posterior.response.center
    limits = posterior.response.limits
    return np.clip(values, *limits, out=values) if limits else values


def of_scores(
    posterior: Posterior, scores: np.ndarray, index: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Return f, (draws, m, output), from the scores of the draws at `index`."""
    values, link = to_outputs(posterior, scores), posterior.response.link
    return link.expected(values, link_sd(posterior)[index, None]) if link else values


def narrow_blocks(posterior: Posterior, codes: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield the scores, in blocks whose values for every draw and output take little memory."""
    height = max(BLOCK_SIZE // (8 * posterior.total_draws * len(posterior.response.names)), 1)
    for rows, block in posterior.function.blocks(codes):
        for start in range(0, block.shape[1], height):
            part = block[:, start : start + height]
            yield slice(rows.start + start, rows.start + start + part.shape[1]), part


def output_blocks(posterior: Posterior, codes: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield blocks of rows, each with its draws of f (draws, rows, output)."""
    return ((rows, of_scores(posterior, part)) for rows, part in narrow_blocks(posterior, codes))


def mean(posterior: Posterior, codes: np.ndarray, output: int | None = None) -> np.ndarray:
    """Return the posterior mean of f, (m, output), for all the outputs or for one."""
    emulator = condensing.emulator(posterior, output)

    def compute(rows: slice, design: np.ndarray, evaluate: Evaluate) -> np.ndarray:
        return emulator.mean(design, np, evaluate)

    result = np.empty((len(codes), len(emulator.center)))
    return fill_in_blocks(result, emulator, codes, compute, of_members=not emulator.is_linear)


def draws(
    posterior: Posterior,
    codes: np.ndarray,
    rng: np.random.Generator | None = None,
    noise: RowNoise | None = None,
    leave_one_out: bool = False,
) -> np.ndarray:
    """Return draws of f or, given a generator, of new observations: (chain, draw, m, output).

    With `leave_one_out` the codes are those of the training rows, and the GP predicts each of
    them from the others.
    """
    if rng is None:
        return posterior.by_chain(_draws_of_f(posterior, codes))
    noise = noise or of_new_rows(posterior, len(codes))
    if posterior.transformed:
        working = draws(untransformed(posterior), codes, rng, noise, leave_one_out)
        return observed(posterior, working)
    truncation_sd = posterior.response.truncation_sd
    values = np.empty((posterior.total_draws, len(codes), len(truncation_sd)))
    blocks = _leave_one_out(posterior, rng) if leave_one_out else posterior.function.blocks(codes)
    for rows, block in blocks:
        sd = score_sd(posterior)[:, None] * noise.factors(posterior, codes, rows)[..., None]
        block += sd * noise.kind.variates(posterior.noise.parameters, rng, block.shape)
        to_outputs(posterior, block, out=values[:, rows])
    if truncation_sd.any():
        missed = truncation_sd * noise.by_row[:, None] / posterior.noise.spread[0]
        for draw in values:
            draw += missed * rng.standard_normal(draw.shape)
    return posterior.by_chain(values)


def _draws_of_f(posterior: Posterior, codes: np.ndarray) -> np.ndarray:
    """Return every draw of f, (draws, m, output)."""
    response = posterior.response
    if len(response.names) == len(response.loadings) == 1 and not response.link:
        # Converting the scores in place spares a copy of the result.
        scores = posterior.function.draws(codes)
        require_finite(scores, 0)
        return to_outputs(posterior, scores, out=scores)
    values = np.empty((posterior.total_draws, len(codes), len(response.names)))
    if response.link:
        for rows, block in output_blocks(posterior, codes):
            values[:, rows] = block
    else:
        for rows, block in posterior.function.blocks(codes):
            to_outputs(posterior, block, out=values[:, rows])
    return values


def _leave_one_out(
    posterior: Posterior, rng: np.random.Generator
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield one block, with draws of the working response at each training row given the rest."""
    function, components = posterior.function, []
    for component in range(len(function.ridges)):
        mean, sd = function.held_out(component, posterior.codes)
        components.append(mean if sd is None else mean + sd * rng.standard_normal(sd.shape))
    yield slice(None), np.stack(components, axis=-1)


def working_sd(
    posterior: Posterior,
    codes: np.ndarray,
    rows: slice = slice(None),
    noise: RowNoise | None = None,
) -> np.ndarray:
    """Return the working response's noise sd at new rows. It broadcasts to (draws, m, component).

    Student's t can have a huge sd, and so gets that of the normal with the same 95% interval.
    """
    noise = noise or of_new_rows(posterior, len(codes))
    width = condensing.normal_equivalent(noise.kind, posterior.noise.parameters, 0.95)
    return score_sd(posterior)[:, None] * (width * noise.factors(posterior, codes, rows))[..., None]


def moments(posterior: Posterior, codes: np.ndarray, noise: RowNoise | None = None) -> np.ndarray:
    """Return the mean and the sd of a new observation, (2, m, output)."""
    emulator = condensing.emulator_for_noise(posterior, None, noise)
    row_scales = (noise or of_new_rows(posterior, len(codes))).by_row

    def compute(rows: slice, design: np.ndarray, evaluate: Evaluate) -> Any:
        return emulator.mean_and_sd(design, np, evaluate, row_scales[rows])

    return fill_in_blocks(np.empty((2, len(codes), len(emulator.center))), emulator, codes, compute)


def noise_sd(posterior: Posterior, codes: np.ndarray) -> np.ndarray:
    """Return the root of the noise's posterior mean variance, (m, output)."""
    if posterior.transformed:
        return _transformed_noise_sd(posterior, codes)
    response, noise = posterior.response, of_new_rows(posterior, len(codes))
    variance = np.empty((len(codes), len(response.loadings)))
    height = max(BLOCK_SIZE // (posterior.total_draws * len(response.loadings)), 1)
    for start in range(0, len(codes), height):
        rows = slice(start, start + height)
        variance[rows] = np.mean(working_sd(posterior, codes, rows, noise) ** 2, axis=0)
    unit = output_unit(posterior)
    missed = response.truncation_sd * noise.by_row[:, None] / posterior.noise.spread[0]
    return np.hypot(unit * np.sqrt(variance @ (response.loadings / unit) ** 2), missed)


def _transformed_noise_sd(posterior: Posterior, codes: np.ndarray) -> np.ndarray:
    """Average the noise's variance over f, on which it depends under a transform."""
    emulator = condensing.emulator(posterior)

    def compute(rows: slice, design: np.ndarray, evaluate: Evaluate) -> np.ndarray:
        means, variances = emulator.joint_draws(design, np, evaluate, row_scales=None)
        noise_sds = np.sqrt(emulator.noise_variances(design, np, row_scales=1.0))
        variance = np.zeros_like(means)
        for node, weight in GAUSS_HERMITE if variances.any() else [(0.0, 1.0)]:
            f = means + node * np.sqrt(variances)
            if emulator.link is None:
                variance += weight * emulator.transform.variance(f, noise_sds)
            else:
                variance += weight * emulator.link.variance(
                    *emulator.on_link_scale(f, noise_sds**2, np)
                )
        sd = np.sqrt(emulator.average(variance, np))
        return sd * emulator.unit if emulator.link is None else sd

    return fill_in_blocks(np.empty((len(codes), len(emulator.center))), emulator, codes, compute)


def untransformed(posterior: Posterior) -> Posterior:
    """Return a posterior whose scores are the working response of this one."""
    response = replace(posterior.response, link=None, limits=None)
    return replace(posterior, function=posterior.function.working(), response=response)


def observed(posterior: Posterior, values: np.ndarray) -> np.ndarray:
    """Turn outputs of `untransformed(posterior)` into those of the posterior."""
    if posterior.response.link:
        return posterior.response.link.inverse(values)
    working = (values - posterior.response.center) / posterior.response.loadings[0]
    return to_outputs(posterior, posterior.transform.observed(working))


def output_sd(posterior: Posterior, outputs: slice = slice(None)) -> np.ndarray:
    """Return a typical row's noise scale, (draws, output), with what the components miss."""
    response = posterior.response
    loadings, truncation = response.loadings[:, outputs], response.truncation_sd[outputs]
    unit = output_unit(posterior, outputs)
    sd = score_sd(posterior) * posterior.noise.spread[:, None]
    variance = sd**2 @ (loadings / unit) ** 2 + (truncation / unit) ** 2
    return unit * np.sqrt(variance)


def link_sd(posterior: Posterior) -> np.ndarray:
    """Return the noise's scale, (draws, output), at a row of the mean weight.

    Under a link, f is defined as the mean of y at such a row.
    """
    return output_sd(posterior) / posterior.noise.spread[:, None]


def score_sd(posterior: Posterior) -> np.ndarray:
    """Return σ, (draws, component), times each score's sd on new rows relative to training."""
    return posterior.function.sigma * posterior.response.held_out_sd
