"""The summary of a fit, as text and as HTML.

In the text, the *background* is the Gaussian process that is added to the ridges. A *component* is
one of the responses that are fitted separately: y itself, or a principal component of several
outputs. The *space* holds the distributions that the user declared for the inputs.
"""

from collections.abc import Sequence
from html import escape

import numpy as np

from bppr_jax.data import Feature
from bppr_jax.data.censoring import on_limits
from bppr_jax.posterior.analysis import projections
from bppr_jax.posterior.analysis.ridges import column_labels
from bppr_jax.posterior.analysis.shares import noise_advice, ridge_share
from bppr_jax.posterior.draws import Posterior

MAX_NAMES = 8
MAX_COMPONENTS = 6
TITLE = "Bayesian projection pursuit regression"


def as_text(posterior: Posterior) -> str:
    facts = [f"  {label:<10}{text}" for label, text in _facts(posterior)]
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
    """Return the lines above the table, each as a label and its text."""
    response, features = posterior.response, posterior.inputs.features
    sizes = (len(posterior.Y), "row"), (len(features), "input"), (len(response.names), "output")
    facts = [
        ("preset", posterior.settings.preset),
        ("data", ", ".join(_count(*size) for size in sizes)),
        ("inputs", _first_few([_describe(feature) for feature in features])),
        ("space", _space(posterior)),
        ("missing", _missing(posterior)),
        ("outputs" if len(response.names) > 1 else "output", _outputs(posterior)),
        ("model", _model(posterior)),
        *(("direction", formula) for formula in _directions(posterior)),
        ("draws", _draws(posterior)),
        ("note", noise_advice(posterior)),
    ]
    return [(label, text) for label, text in facts if text]


def _outputs(posterior: Posterior) -> str:
    """Describe the outputs, and the components through which several are fitted."""
    response = posterior.response
    text = _first_few(response.names)
    if response.layout:
        text = " x ".join(map(str, response.layout.shape))
        if response.layout.dims:
            text += f" ({', '.join(response.layout.dims[1:])})"
    if response.separate:
        return f"{text}; each standardised and fitted on its own"
    if len(response.names) == 1:
        return text
    if np.any(response.output_scale != 1):
        text += "; standardised"
    components = _count(len(response.loadings), "component")
    return f"{text}; {components} with {response.explained.sum():.1%} of the variance"


def _draws(posterior: Posterior) -> str:
    settings, lengths = posterior.settings, posterior.stats.warmup
    warmup = " to ".join(f"{length:,}" for length in sorted({lengths.min(), lengths.max()}))
    counts = f"{_count(posterior.num_chains, 'chain')} x {_count(posterior.num_draws, 'draw')}"
    return f"{counts} (warm-up {warmup}, thinning {settings.thinning:,}, seed {settings.seed})"


def _model(posterior: Posterior) -> str:
    """Describe the model that the options and the data chose."""
    settings, response, rows = posterior.settings, posterior.response, posterior.noise.rows
    share_with_gp = np.mean([gp.present.mean() if gp else 0.0 for gp in posterior.function.gps])
    if share_with_gp:
        text = "ridges and a background"
        if share_with_gp < 0.995:
            text += f" (in {max(share_with_gp, 0.01):.0%} of the draws)"
        text += f"; the ridges carry {ridge_share(posterior):.0%} of f"
    else:
        text = "ridges, no background needed" if settings.background else "ridges, no background"
    if settings.transform != "identity":
        text += f"; transform: {response.link or posterior.transform}"
    if settings.likelihood != "gaussian":
        text += f"; likelihood: {settings.likelihood}"
    if response.limits:
        censored = _count(on_limits(response.limits, posterior.Y).sum(), "row")
        text += f"; limits {response.limits}, with {censored} on them"
    if response.classes:
        text += f" (f is the probability of {response.classes[1]!r}, not {response.classes[0]!r})"
    if rows.weights is not None:
        text += "; weighted"
    if rows.noise_sd is not None:
        text += "; known noise"
    return text


def _directions(posterior: Posterior) -> list[str]:
    """Describe the projections of the first component's GP, on average over the draws."""
    formulas = projections.formulas(posterior.function.kernels(0), column_labels(posterior))
    printable = (formula if formula.isprintable() else repr(formula) for formula in formulas)
    return [f"the background varies fastest along {formula}" for formula in printable]


def _space(posterior: Posterior) -> str:
    space = posterior.inputs.space
    return _first_few([f"{name} is {marginal}" for name, marginal in space.items()], "; ")


def _missing(posterior: Posterior) -> str:
    """Say which rows were left out, and which values were imputed."""
    inputs, notes = posterior.inputs, []
    if inputs.num_dropped:
        notes.append(f"{_count(inputs.num_dropped, 'row')} left out")
    uses = posterior.noise.rows.uses
    if uses is not None and (weightless := int(np.sum(uses == 0)) - inputs.num_dropped) > 0:
        notes.append(f"{_count(weightless, 'row')} of weight zero left out")
    if inputs.imputes:
        counts = [f"{f.name} ({f.num_missing:,})" for f in inputs.features if f.num_missing]
        notes.append(f"imputed in {_first_few(counts)}" if counts else "imputed at prediction")
    return "; ".join(notes)


def _table(posterior: Posterior) -> list[list[str]]:
    """Return a header and rows: by quantity for one component, and by component for several."""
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
    for component, share in enumerate(posterior.response.explained[:MAX_COMPONENTS]):
        means = f"{sigma[..., component].mean():.4g}", f"{ridges[..., component].mean():.1f}"
        table.append([str(component), f"{share:.1%}", *means])
    if count > MAX_COMPONENTS:
        rest = posterior.response.explained[MAX_COMPONENTS:]
        table.append([f"{len(rest)} more", f"{rest.sum():.1%}", "", ""])
    return table


def _mean_and_interval(values: np.ndarray) -> list[float]:
    return [values.mean(), *np.quantile(values, [0.025, 0.975], method="nearest")]


def _describe(feature: Feature) -> str:
    """Return an input's name, with its number of levels or the scale on which it is fitted."""
    notes = {"categorical": f" ({len(feature.levels)} levels)", "constant": " (constant)"}
    scale = " (log)" if feature.logarithmic else " (warped)" if feature.warp else ""
    return feature.name + notes.get(feature.kind, scale)


def _first_few(names: Sequence[str], separator: str = ", ") -> str:
    """Join the first few names, and count the rest."""
    shown = [name if name.isprintable() else repr(name) for name in names[:MAX_NAMES]]
    rest = f" and {len(names) - MAX_NAMES:,} more" if len(names) > MAX_NAMES else ""
    return separator.join(shown) + rest


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
