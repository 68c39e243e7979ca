"""The bake-off's records as Markdown tables and box plots."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from benchmarks.harness.scoring import LEVEL
from benchmarks.problems.scenarios import MAX_TEST_ROWS, TRAINING_SIZES

_CONTEST = ["problem", "split"]
_PANELS = {
    "relative_rmse": "RMSE / best",
    "relative_crps": "CRPS / best",
    "coverage": f"Coverage of {LEVEL:.0%} intervals",
    "seconds": "Seconds",
}
_NOTES = (
    "Ranks and ratios compare the methods on one split of one problem, and a failure ranks last. "
    "Ratios and seconds are medians; ranks and coverage are means. RMSE is against the noiseless "
    "function where that is known. Seconds are for fitting and predicting on one core, with any "
    f"compilation. Real data sets are subsampled to at most {max(TRAINING_SIZES):,} training rows "
    f"and {MAX_TEST_ROWS} test rows."
)


def compare(records: Sequence[dict[str, Any]], methods: Sequence[str]) -> pd.DataFrame:
    """Add ranks and ratios to the records of the splits on which every method has been run."""
    columns = ["kind", *_CONTEST, "n", "p", "method", "rmse", "crps", "coverage", "seconds"]
    runs = pd.DataFrame(records, columns=[*columns, "error"])
    runs = runs[runs.groupby(_CONTEST)["method"].transform("size") == len(methods)]
    contests = runs.groupby(_CONTEST)
    return runs.assign(
        rank=contests["crps"].rank().fillna(len(methods)),
        relative_rmse=runs["rmse"] / contests["rmse"].transform("min"),
        relative_crps=runs["crps"] / contests["crps"].transform("min"),
    )


def markdown(runs: pd.DataFrame, environments: Sequence[str]) -> str:
    """A summary and a table by problem for each kind of data, then failures and the setting."""
    parts = ["# Bake-off", _NOTES]
    for kind, group in runs.groupby("kind", sort=False):
        summary = _summary(group)
        sizes = group.groupby("problem")[["n", "p"]].max()
        detail = group.groupby(["problem", "method"])["relative_crps"].median().unstack()
        parts += [
            f"## {kind.capitalize()} data",
            f"{len(sizes)} problems, {group.groupby(_CONTEST).ngroups} splits in all.",
            _table(summary),
            "CRPS / best, by problem:",
            _table(sizes.join(detail[summary.index])),
        ]
    failed = runs[runs["error"].notna()]
    if len(failed):
        lines = [
            f"- {r.method}, {r.problem}, split {r.split}: {r.error}" for r in failed.itertuples()
        ]
        parts += ["## Failures", "\n".join(lines)]
    parts += ["## Hardware and versions", "\n".join(f"- {line}" for line in environments)]
    return "\n\n".join(parts) + "\n"


def box_plots(runs: pd.DataFrame, path: Path) -> None:
    """One row of panels for each kind of data, with the methods in order of rank."""
    groups = list(runs.groupby("kind", sort=False))
    figure = Figure(figsize=(14, 4 * len(groups)), layout="constrained")
    grid = figure.subplots(len(groups), len(_PANELS), squeeze=False, sharey="row")
    for (kind, group), row in zip(groups, grid, strict=True):
        order = _summary(group).index[::-1]
        for (column, label), axes in zip(_PANELS.items(), row, strict=True):
            values = [group.loc[group["method"] == name, column].dropna() for name in order]
            axes.boxplot(values, orientation="horizontal", widths=0.6, manage_ticks=False)
            axes.set_xlabel(label)
            if column == "coverage":
                axes.axvline(LEVEL, color="grey", linestyle=":")
            elif any(map(len, values)):
                axes.set_xscale("log")
                is_wide = group[column].max() > 100 * group[column].min()
                axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1,) if is_wide else (1, 2, 5)))
                axes.xaxis.set_major_formatter("{x:g}")
                axes.xaxis.set_minor_formatter(ticker.NullFormatter())
        row[0].set_yticks(np.arange(1, len(order) + 1), order)
        row[0].set_ylim(0.5, len(order) + 0.5)
        row[0].set_title(f"{kind.capitalize()} data", loc="left")
    figure.savefig(path, dpi=120)


def _summary(runs: pd.DataFrame) -> pd.DataFrame:
    methods = runs.groupby("method")
    columns = {
        "rank by CRPS": methods["rank"].mean(),
        "CRPS / best": methods["relative_crps"].median(),
        "RMSE / best": methods["relative_rmse"].median(),
        "coverage": methods["coverage"].mean(),
        "seconds": methods["seconds"].median(),
        "failures": methods["error"].count(),
    }
    return pd.DataFrame(columns).sort_values("rank by CRPS")


def _table(frame: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return "failed" if np.isnan(value) else f"{value:.2f}"
        return str(value)

    rows = [[frame.index.name, *frame.columns], ["---", *["---:"] * frame.shape[1]]]
    rows += [[cell(value) for value in row] for row in frame.itertuples()]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)
