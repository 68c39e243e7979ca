"""Write the files that every later release must open: python tests/storage/write_fixtures.py

They go in folders named after the present format version. A folder that exists is left as it is,
and one that a release has shipped with must never be deleted.
"""

import contextlib
import json
from pathlib import Path

from helpers import mixed_data, watch_chunks

import bppr_jax as bppr
from bppr_jax.posterior.draw_quantiles import interval_of_draws
from bppr_jax.posterior.noise import of_new_rows
from bppr_jax.storage.models import read_runs
from bppr_jax.storage.schema import FORMAT_VERSION

FOLDER = Path(__file__).parent / "fixtures"
OPTIONS = {
    "num_chains": 2,
    "num_warmup": 1500,
    "num_samples": 5000,
    "thinning": 500,
    "background": True,
    "seed": 2**70 + 1,
}


def main():
    X, y = mixed_data()
    stepped = y[["a"]].add(3.0 * (X["größe"] > 0.6), axis=0).clip(lower=0.5)
    cases = {
        "": (y, {"num_components": 2}),
        "-limits": (stepped, {"limits": [0.5, None], "space": {"colour": ["red", "green", "青"]}}),
    }
    for suffix, (response, options) in cases.items():
        if not (folder := FOLDER / f"v{FORMAT_VERSION}{suffix}").exists():
            write(folder, X, response, OPTIONS | options)


def write(folder, X, y, options):
    X_new = mixed_data(seed=1, rows=6)[0]
    fit = bppr.fit(X, y, progress_bar=False, **options)
    folder.mkdir(parents=True)
    fit.save(folder / "model.nc")
    checkpoint = folder / "unfinished.ckpt"
    with watch_chunks(stop_at=8), contextlib.suppress(KeyboardInterrupt):
        bppr.fit(X, y, progress_bar=False, checkpoint=checkpoint, **options)

    posterior, codes = fit._posterior, fit._job.inputs.codes(X_new)
    lower, upper = interval_of_draws(posterior, codes, 0.95, of_new_rows(posterior, len(codes)))
    expected = {
        "X": X.to_dict("list"),
        "y": y.to_dict("list"),
        "options": options,
        "X_new": X_new.to_dict("list"),
        "predicted": fit.predict(X_new).tolist(),
        # The next three are of all the draws.
        "mean": fit.predict_draws(X_new).mean(axis=(0, 1)).tolist(),
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "checkpoint_sweeps": [lane.sweep for lane in read_runs(checkpoint)[0].chains],
    }
    lines = ",\n".join(f' "{name}": {json.dumps(value)}' for name, value in expected.items())
    (folder / "expected.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main()
