"""Predictions in the user's units, from codes. Results keep an output axis, even of length one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bppr_jax.posterior.draws import Posterior
from bppr_jax.posterior.function.fitted import BLOCK_SIZE, require_finite
from bppr_jax.posterior.noise import RowNoise, of_new_rows
from bppr_jax.run.host.cores import in_threads

# So many numbers stay in a CPU's cache from one pass to the next.
CACHED_SIZE = 2**17


def to_outputs(
    posterior: Posterior, scores: np.ndarray, out: np.ndarray | None = None
) -> np.ndarray:
    """From (..., component) to (..., output): in the user's units, or on the scale of a link."""
    loadings = posterior.response.loadings
    values = (np.multiply if len(loadings) == 1 else np.matmul)(scores, loadings, out=out)
    values += posterior.response.center
    limits = posterior.response.limits
    return np.clip(values, *limits, out=values) if limits else values


def of_scores(
    posterior: Posterior, scores: np.ndarray, index: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """(draws, m, output): f, from the scores of the draws at `index`."""
    values, link = to_outputs(posterior, scores), posterior.response.link
    return link.expected(values, link_sd(posterior)[index, None]) if link else values


def narrow_blocks(posterior: Posterior, codes: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """The scores, in blocks whose values for every draw and output take little memory."""
    height = max(BLOCK_SIZE // (8 * posterior.total_draws * len(posterior.response.names)), 1)
    for rows, block in posterior.function.blocks(codes):
        for start in range(0, block.shape[1], height):
            part = block[:, start : start + height]
            yield slice(rows.start + start, rows.start + start + part.shape[1]), part


def output_blocks(posterior: Posterior, codes: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Blocks of rows, each with its draws of f (draws, rows, output)."""
    return ((rows, of_scores(posterior, part)) for rows, part in narrow_blocks(posterior, codes))


def mean(posterior: Posterior, codes: np.ndarray) -> np.ndarray:
    """(m, output)."""
    if posterior.response.link:
        values = np.empty((len(codes), len(posterior.response.names)))
        for rows, block in output_blocks(posterior, codes):
            values[rows] = block.mean(axis=0)
        return values
    return to_outputs(posterior, posterior.function.moments(codes)[0])


def draws(
    posterior: Posterior,
    codes: np.ndarray,
    rng: np.random.Generator | None = None,
    noise: RowNoise | None = None,
    held_out: bool = False,
) -> np.ndarray:
    """(chain, draw, m, output): draws of f or, given a generator, of new observations.

    Those are `held_out` at the training rows if a background is not to have seen them.
    """
    if rng is not None and posterior.transformed:
        noise = noise or of_new_rows(posterior, len(codes))
        return observed(posterior, draws(untransformed(posterior), codes, rng, noise, held_out))
    truncation = posterior.response.truncation_sd
    if rng is None and len(truncation) == 1:
        # In one piece and in place, which spares a copy of the result.
        scores = posterior.function.draws(codes)

        def convert(part: np.ndarray) -> None:
            require_finite(part, 0)
            to_outputs(posterior, part, out=part)

        in_threads(convert, np.array_split(scores, scores.size // CACHED_SIZE + 1))
        return posterior.by_chain(scores)
    noise = noise or of_new_rows(posterior, len(codes))
    values = np.empty((posterior.total_draws, len(codes), len(truncation)))
    if posterior.response.link:
        for rows, block in output_blocks(posterior, codes):
            values[:, rows] = block
        return posterior.by_chain(values)
    blocks = _held_out(posterior, rng) if held_out and rng else posterior.function.blocks(codes)
    for rows, block in blocks:
        if rng is not None:
            sd = score_sd(posterior)[:, None] * noise.factors(posterior, codes, rows)[..., None]
            block += sd * noise.kind.variates(posterior.noise.parameters, rng, block.shape)
        to_outputs(posterior, block, out=values[:, rows])
    if rng is not None and truncation.any():
        missed = truncation * noise.by_row[:, None] / posterior.noise.spread[0]
        for draw in values:
            draw += missed * rng.standard_normal(draw.shape)
    return posterior.by_chain(values)


def _held_out(posterior: Posterior, rng: np.random.Generator) -> Iterator[tuple[slice, np.ndarray]]:
    function, parts = posterior.function, []
    for component in range(len(function.ridges)):
        mean, sd = function.held_out(component, posterior.codes)
        parts.append(mean if sd is None else mean + sd * rng.standard_normal(sd.shape))
    yield slice(None), np.stack(parts, axis=-1)


def working_sd(
    posterior: Posterior,
    codes: np.ndarray,
    rows: slice = slice(None),
    noise: RowNoise | None = None,
) -> np.ndarray:
    """The noise sd of the working response at new rows; it broadcasts to (draws, m, component).

    Student's t gets that of the normal law with the same 95% interval, as its own can be huge.
    """
    noise, upper = noise or of_new_rows(posterior, len(codes)), np.array([[0.975]])
    width = noise.kind.quantiles(posterior.noise.parameters, upper) / 1.959963984540054
    return score_sd(posterior)[:, None] * (width * noise.factors(posterior, codes, rows))[..., None]


def noise_sd(posterior: Posterior, codes: np.ndarray) -> np.ndarray:
    """(m, output): the root of the noise's posterior mean variance."""
    return moments(posterior, codes, of_f=False)[1]


def moments(
    posterior: Posterior, codes: np.ndarray, of_f: bool = True, noise: RowNoise | None = None
) -> np.ndarray:
    """(2, m, output): the mean and sd of a new observation. Components are independent."""
    response, transform = posterior.response, posterior.transform
    noise = noise or of_new_rows(posterior, len(codes))
    if link := response.link:
        found, usual = np.empty((2, len(codes), len(response.names))), link_sd(posterior)[:, None]
        for rows, scores in narrow_blocks(posterior, codes):
            working, sd = to_outputs(posterior, scores), usual * noise.by_row[rows, None]
            f = link.expected(working, sd)
            squares = of_f * f.var(axis=0) + link.variance(working, sd).mean(axis=0)
            found[:, rows] = f.mean(axis=0), np.sqrt(squares)
        return found
    middle, variance = np.empty((2, len(codes), len(posterior.function.ridges)))
    for rows, working in posterior.function.working().blocks(codes):
        sd = working_sd(posterior, codes, rows, noise)
        scores = transform.expected(working, sd)
        middle[rows] = scores.mean(axis=0)
        variance[rows] = of_f * scores.var(axis=0) + transform.variance(working, sd).mean(axis=0)
    unit = output_unit(posterior)
    spread = unit * np.sqrt(variance @ (response.loadings / unit) ** 2)
    missed = response.truncation_sd * noise.by_row[:, None] / posterior.noise.spread[0]
    return np.stack([to_outputs(posterior, middle), np.hypot(spread, missed)])


def untransformed(posterior: Posterior) -> Posterior:
    """A posterior whose scores are the working response of this one."""
    response = replace(posterior.response, link=None, limits=None)
    return replace(posterior, function=posterior.function.working(), response=response)


def observed(posterior: Posterior, values: np.ndarray) -> np.ndarray:
    """From the outputs of `untransformed(posterior)` to those of the posterior."""
    if posterior.response.link:
        return posterior.response.link.inverse(values)
    working = (values - posterior.response.center) / posterior.response.loadings[0]
    return to_outputs(posterior, posterior.transform.observed(working))


def output_unit(posterior: Posterior, outputs: slice = slice(None)) -> np.ndarray:
    """A size for each output, in units of which its values and their squares stay in range."""
    response = posterior.response
    largest = np.abs(response.loadings[:, outputs]).max(axis=0)
    unit = np.maximum(largest, response.truncation_sd[outputs])
    return np.where(unit > 0, unit, 1.0)


def output_sd(posterior: Posterior, outputs: slice = slice(None)) -> np.ndarray:
    """(draws, output): the scale of a typical row round f, the truncation error included."""
    response = posterior.response
    loadings, truncation = response.loadings[:, outputs], response.truncation_sd[outputs]
    unit = output_unit(posterior, outputs)
    sd = score_sd(posterior) * posterior.noise.spread[:, None]
    variance = sd**2 @ (loadings / unit) ** 2 + (truncation / unit) ** 2
    return unit * np.sqrt(variance)


def link_sd(posterior: Posterior) -> np.ndarray:
    """(draws, output): that of a row of the mean weight, over which f is the mean under a link."""
    return output_sd(posterior) / posterior.noise.spread[:, None]


def score_sd(posterior: Posterior) -> np.ndarray:
    return posterior.function.sigma * posterior.response.held_out_sd
