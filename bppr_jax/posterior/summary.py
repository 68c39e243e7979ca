"""The summary of a fit, as text and as HTML."""

from collections.abc import Sequence
from html import escape

import numpy as np

from bppr_jax.data import Feature
from bppr_jax.data.censoring import on_limits
from bppr_jax.posterior.analysis.shares import noise_doubt, ridge_share
from bppr_jax.posterior.draws import Posterior

MAX_NAMES = 8
MAX_COMPONENTS = 6
TITLE = "Bayesian projection pursuit regression"


def as_text(posterior: Posterior) -> str:
    facts = [f"  {label:<9}{text}" for label, text in _facts(posterior)]
    table = _table(posterior)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = [
        "  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in table
    ]
    return "\n".join([TITLE, *facts, "", *rows])


def as_html(posterior: Posterior) -> str:
    def row(cells: Sequence[str], tag: str = "td", align: str = "right") -> str:
        rest = (f'<{tag} style="text-align:{align}">{escape(cell)}</{tag}>' for cell in cells[1:])
        return f'<tr><th style="text-align:left">{escape(cells[0])}</th>{"".join(rest)}</tr>'

    header, *body = _table(posterior)
    facts = "".join(row(fact, align="left") for fact in _facts(posterior))
    # The classes stop a notebook from typesetting names with dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{TITLE}</strong><table>{facts}</table>'
        f"<table>{row(header, 'th')}{''.join(map(row, body))}</table></div>"
    )


def _facts(posterior: Posterior) -> list[tuple[str, str]]:
    response, features = posterior.response, posterior.inputs.features
    outputs = _some(response.names)
    if response.layout:
        outputs = " x ".join(map(str, response.layout.shape))
        outputs += f" ({', '.join(response.layout.dims[1:])})" * bool(response.layout.dims)
    if response.separate:
        outputs += "; each standardised and fitted on its own"
    elif len(response.names) > 1:
        outputs += "; standardised" * bool(np.any(response.output_scale != 1))
        outputs += (
            f"; {_count(len(response.loadings), 'component')} with "
            f"{response.explained.sum():.1%} of the variance"
        )
    sizes = (len(posterior.Y), "row"), (len(features), "input"), (len(response.names), "output")
    warmup = " to ".join(
        f"{n:,}" for n in np.unique(np.quantile(posterior.stats.warmup, [0, 1]).astype(int))
    )
    draws = (
        f"{_count(posterior.num_chains, 'chain')} x {_count(posterior.num_draws, 'draw')} (warm-up "
        f"{warmup}, thinning {posterior.settings.thinning:,}, seed {posterior.settings.seed})"
    )
    return [
        ("preset", posterior.settings.preset),
        ("data", ", ".join(_count(*size) for size in sizes)),
        ("inputs", _some([_describe(feature) for feature in features])),
        *_space(posterior),
        *_missing(posterior),
        ("outputs" if len(response.names) > 1 else "output", outputs),
        ("model", _model(posterior)),
        ("draws", draws),
        *[("note", doubt) for doubt in [noise_doubt(posterior)] if doubt],
    ]


def _model(posterior: Posterior) -> str:
    """What the options and the data chose."""
    kernels = map(posterior.function.kernels, range(len(posterior.function.ridges)))
    if kept := np.mean([each.variances.any(axis=1) for each in kernels]):
        text = "ridges and a background" + f" (in {max(kept, 0.01):.0%} of the draws)" * int(
            kept < 0.995
        )
        text += f"; the ridges carry {ridge_share(posterior):.0%} of f"
    else:
        text = f"ridges, no background{' needed' if posterior.settings.background else ''}"
    if posterior.settings.transform != "identity":
        text += f"; transform: {posterior.response.link or posterior.transform}"
    if posterior.settings.likelihood != "gaussian":
        text += f"; likelihood: {posterior.settings.likelihood}"
    if limits := posterior.response.limits:
        text += (
            f"; limits {limits}, with {_count(on_limits(limits, posterior.Y).sum(), 'row')} on them"
        )
    if classes := posterior.response.classes:
        text += f" (f is the probability of {classes[1]!r}, not {classes[0]!r})"
    rows = posterior.noise.rows
    text += "; weighted" * (rows.weights is not None) + "; known noise" * (
        rows.noise_sd is not None
    )
    return text


def _space(posterior: Posterior) -> list[tuple[str, str]]:
    laws = [f"{name} is {law}" for name, law in posterior.inputs.space.items()]
    return [("space", _some(laws, "; "))] if laws else []


def _missing(posterior: Posterior) -> list[tuple[str, str]]:
    inputs, notes = posterior.inputs, []
    if inputs.num_dropped:
        notes.append(f"{_count(inputs.num_dropped, 'row')} left out")
    uses = posterior.noise.rows.uses
    if uses is not None and (weightless := int(np.sum(uses == 0)) - inputs.num_dropped) > 0:
        notes.append(f"{_count(weightless, 'row')} of weight zero left out")
    if inputs.imputes:
        counts = [f"{f.name} ({f.num_missing:,})" for f in inputs.features if f.num_missing]
        notes.append(f"imputed in {_some(counts)}" if counts else "imputed at prediction")
    return [("missing", "; ".join(notes))] if notes else []


def _table(posterior: Posterior) -> list[list[str]]:
    """A header and rows: by quantity for one component, and by component for several."""
    sigma, ridges = posterior.sigma, posterior.num_ridges
    count = sigma.shape[-1]
    if count == 1:
        return [
            ["", "mean", "2.5%", "97.5%"],
            ["sigma", *(f"{value:.4g}" for value in _mean_and_interval(sigma))],
            ["num_ridges", *(f"{value:.3g}" for value in _mean_and_interval(ridges))],
            *(
                [name, *(f"{value:.3g}" for value in _mean_and_interval(posterior.scalars[name]))]
                for name in posterior.noise.kind.scalars
            ),
        ]
    table = [["component", "variance", "mean sigma", "mean num_ridges"]]
    for c, share in enumerate(posterior.response.explained[:MAX_COMPONENTS]):
        means = f"{sigma[..., c].mean():.4g}", f"{ridges[..., c].mean():.1f}"
        table.append([str(c), f"{share:.1%}", *means])
    if count > MAX_COMPONENTS:
        rest = posterior.response.explained[MAX_COMPONENTS:]
        table.append([f"{len(rest)} more", f"{rest.sum():.1%}", "", ""])
    return table


def _mean_and_interval(values: np.ndarray) -> list[float]:
    return [values.mean(), *np.quantile(values, [0.025, 0.975], method="nearest")]


def _describe(feature: Feature) -> str:
    notes = {"categorical": f" ({len(feature.levels)} levels)", "constant": " (constant)"}
    scale = " (log)" if feature.logarithmic else " (warped)" if feature.warp else ""
    return feature.name + notes.get(feature.kind, scale)


def _some(names: Sequence[str], joint: str = ", ") -> str:
    shown = [name if name.isprintable() else repr(name) for name in names[:MAX_NAMES]]
    rest = f" and {len(names) - MAX_NAMES:,} more" if len(names) > MAX_NAMES else ""
    return joint.join(shown) + rest


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
