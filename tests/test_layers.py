"""Imports run one way. Those inside functions, and those for types alone, count too."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "bppr_jax"
# What each part stands on. It may also import whatever those stand on.
BELOW = {
    "_version": [],
    "run": [],
    "run.host": [],
    "data": [],
    "model": [],
    "mcmc": ["model"],
    "mcmc.initialisation": ["mcmc", "run.host"],
    "mcmc.warmup": ["mcmc.initialisation"],
    "run.engine": ["mcmc.warmup"],
    "config": ["run.engine", "data"],
    "storage": ["config", "_version"],
    "posterior": ["model", "data", "run.host", "_version"],
    "run.fitting": ["storage", "posterior"],
    "result": ["run.fitting"],
    "api": ["result"],
    "__init__": ["api"],
    **{edge: ["__init__"] for edge in ("plots", "numpyro", "sklearn", "mvbayes")},
    "cli": ["plots"],
    "__main__": ["cli"],
}


def read_imports():
    paths = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")
    }

    def resolve(name):
        name = name.removeprefix("bppr_jax").strip(".")
        return next((n for n in (name, f"{name}.__init__".strip(".")) if n in paths), None)

    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names if alias.name.startswith("bppr_jax")]
                graph[module] |= set(map(resolve, names))
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                for alias in node.names * node.module.startswith("bppr_jax"):
                    graph[module].add(
                        resolve(f"{node.module}.{alias.name}") or resolve(node.module)
                    )
    return graph


def allowed(part):
    return {part}.union(*map(allowed, BELOW[part]))


def part_of(module):
    """The most specific entry of BELOW that holds this module."""
    return max((part for part in BELOW if f"{module}.".startswith(f"{part}.")), key=len)


def upward(graph):
    return [
        (module, other)
        for module, others in graph.items()
        for other in others
        if part_of(other) not in allowed(part_of(module))
    ]


def test_no_import_runs_upwards():
    graph = read_imports()
    assert upward(graph) == []
    graph["posterior.draws"].add("mcmc.chain")
    assert upward(graph) == [("posterior.draws", "mcmc.chain")]


def test_imports_make_no_circle():
    graph = read_imports()
    graphlib.TopologicalSorter(graph).prepare()
    graph["mcmc.randomness"].add("mcmc.sampler")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()
