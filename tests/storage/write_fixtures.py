"""Write the files that every later release must open: python tests/storage/write_fixtures.py

They go in a folder named after the present format version. Once a release has shipped with that
folder, leave it as it is.
"""

import contextlib
import json
from pathlib import Path

from helpers import mixed_data, watch_chunks

import bppr_jax as bppr
from bppr_jax.storage.models import read_runs
from bppr_jax.storage.schema import FORMAT_VERSION

FOLDER = Path(__file__).parent / "fixtures"
OPTIONS = {
    "num_chains": 2,
    "num_warmup": 1500,
    "num_samples": 5000,
    "thinning": 500,
    "num_components": 2,
    "background": True,
    "seed": 2**70 + 1,
}


def main():
    folder = FOLDER / f"v{FORMAT_VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    X, y = mixed_data()
    X_new = mixed_data(seed=1, rows=6)[0]

    fit = bppr.fit(X, y, progress_bar=False, **OPTIONS)
    fit.save(folder / "model.nc")
    checkpoint = folder / "unfinished.ckpt"
    checkpoint.unlink(missing_ok=True)
    with watch_chunks(stop_at=8), contextlib.suppress(KeyboardInterrupt):
        bppr.fit(X, y, progress_bar=False, checkpoint=checkpoint, **OPTIONS)

    lower, upper = fit.predict_interval(X_new)
    expected = {
        "X": X.to_dict("list"),
        "y": y.to_dict("list"),
        "options": OPTIONS,
        "X_new": X_new.to_dict("list"),
        "mean": fit.predict(X_new).tolist(),
        "lower": lower.tolist(),
        "upper": upper.tolist(),
        "checkpoint_sweeps": [lane.sweep for lane in read_runs(checkpoint)[0].lanes],
    }
    lines = ",\n".join(f' "{name}": {json.dumps(value)}' for name, value in expected.items())
    (folder / "expected.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main()
