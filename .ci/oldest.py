"""Print constraints for pip that hold each dependency at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
# The compiler's bound on JAX is that of a benchmark, not of the package.
extras = [names for extra, names in project["optional-dependencies"].items() if "cuda" not in extra]
for requirement in sum(extras, project["dependencies"]):
    if bound := re.match(r"([\w.-]+)>=([\d.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
