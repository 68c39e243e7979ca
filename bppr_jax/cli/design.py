"""`bppr design`: write a space-filling design for a study's first runs.

A *run* is one setting of a simulator's inputs, and the *space* holds each input's distribution.
"""

from pathlib import Path
from typing import Annotated

from typer import Option

from bppr_jax import api
from bppr_jax.cli.files import read_space
from bppr_jax.cli.options import Csv, Seed, check_output, write_table
from bppr_jax.data.space import Space

RUNS_PER_INPUT = 10


def design(
    space: Annotated[Path, Option(metavar="FILE", help="A TOML file that describes the inputs.")],
    count: Annotated[
        int | None, Option(metavar="N", help="How many runs. Default: ten for each input.")
    ] = None,
    out: Csv = None,
    seed: Seed = 0,
) -> None:
    """Write the inputs of the first runs as CSV, spread evenly over a space.

    \b
    The file has a line for each input, in one of these forms:
      load = [2.0, 5.0]
      rate = { log = [1e-5, 0.1] }
      layers = { whole = [1, 4] }
      coat = ["none", "zinc"]
      wind = { distribution = "weibull_min", c = 2, scale = 8 }

    \b
    Any correlations come last:
      [correlation]
      load.wind = 0.6
    """
    if out:
        out = out.expanduser()
        check_output(out, [space])
    joint = read_space(space)
    if count is None:
        count = RUNS_PER_INPUT * len(joint)
    write_table(api.design(Space(joint.given(), joint.correlation), count, seed=seed), out)
