"""Copying an object of this package into Python source, with the code that it runs.

Only what is used is copied. Starting from a few attributes, the copy takes every method, field
and property whose name appears in code that it has taken already. Fields and properties become
plain data on a `SimpleNamespace`. So an exported module runs the very code that `predict` runs,
and a new kind of term or of transform needs nothing here.
"""

import ast
import functools
import inspect
import math
import textwrap
from collections.abc import Callable, Iterable
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

PACKAGE = __name__.partition(".")[0]
# The modules that an exported file imports, by the names that it gives them.
IMPORTS = {"np": np, "math": math}
LINE_LENGTH = 80


class Source(NamedTuple):
    definitions: list[str]  # of constants, functions and classes
    expression: str  # which builds the object from `arrays["arr_0"]`, `arrays["arr_1"]`, ...
    arrays: list[np.ndarray]


class _Function(NamedTuple):
    """A function's source, and what it refers to."""

    source: str
    attributes: frozenset[str]  # the names of the attributes and of the keys that it reads
    globals: dict[str, Any]


def copy_source(root: Any, attributes: set[str]) -> Source:
    """Return source that builds a copy of `root`, on which these attributes work."""
    attributes = attributes | {"__call__"}
    while True:
        copier = _Copier(attributes)
        expression = copier.expression(root)
        if copier.attributes_read <= attributes:
            return Source(copier.definitions(), expression, copier.arrays)
        attributes = attributes | copier.attributes_read


class _Copier:
    """One pass over an object, which takes the attributes that are known to be used."""

    def __init__(self, attributes: set[str]) -> None:
        self.attributes = sorted(attributes)
        self.attributes_read: set[str] = set()
        self.arrays: list[np.ndarray] = []
        self._methods: dict[type, dict[str, str]] = {}
        self._globals: dict[str, tuple[Any, str]] = {}

    def definitions(self) -> list[str]:
        """Return the source of every constant, function and class that has been taken."""
        classes = []
        for cls, methods in self._methods.items():
            summary = (cls.__doc__ or "").partition("\n")[0]
            # A class without a docstring is given its signature for one.
            docstring = [] if summary.startswith(f"{cls.__name__}(") else [f'"""{summary}"""']
            body = "\n\n".join([*docstring, *methods.values()]) or "pass"
            classes.append(f"class {cls.__name__}(SimpleNamespace):\n{_indent(body)}")
        return [source for _, source in self._globals.values()] + classes

    def expression(self, value: Any) -> str:
        """Return an expression for the value. Text becomes a literal in which all is escaped."""
        if isinstance(value, np.ndarray):
            self.arrays.append(value)
            return f'arrays["arr_{len(self.arrays) - 1}"]'
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return f'float("{value}")'
        if value is None or type(value) in (bool, int, float, str):
            return ascii(value)
        if type(value) in (tuple, list):
            return _bracketed("(", map(self.expression, value), ")")
        if type(value) is dict:
            used = [key for key in value if key in self.attributes]
            return _bracketed("{", (f"{key!a}: {self.expression(value[key])}" for key in used), "}")
        if type(value).__module__.startswith(PACKAGE):
            return self._instance(value)
        raise TypeError(f"An exported module cannot hold a {type(value).__name__}.")

    def _instance(self, value: Any) -> str:
        """Return an expression for one of this package's objects, and take its used methods."""
        cls, fields = type(value), []
        methods = self._methods.setdefault(cls, {})
        for name in self.attributes:
            definition = inspect.getattr_static(cls, name, None)
            if isinstance(definition, FunctionType):
                methods[name] = self._function(definition)
            elif hasattr(value, name) and not inspect.isroutine(getattr(value, name)):
                fields.append(f"{name}={self.expression(getattr(value, name))}")
        return _bracketed(f"{cls.__name__}(", fields, ")")

    def _function(self, function: Callable[..., Any]) -> str:
        """Return a function's source, and take the constants and functions that it uses."""
        parsed = _parse(function)
        self.attributes_read |= parsed.attributes
        for name, value in parsed.globals.items():
            if name in self._globals:
                if self._globals[name][0] is not value:
                    raise TypeError(f"An exported module would have two things named {name}.")
            elif isinstance(value, ModuleType):
                if IMPORTS.get(name) is not value:
                    raise TypeError(
                        f"{function.__qualname__} uses {name}, so it cannot be exported."
                    )
            elif isinstance(value, FunctionType):
                self._globals[name] = value, self._function(value)
            else:
                self._globals[name] = value, f"{name} = {self.expression(value)}"
        return parsed.source


@functools.cache
def _parse(function: FunctionType) -> _Function:
    """Read a function's source, without its annotations."""
    tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            node.annotation = None
        elif isinstance(node, ast.FunctionDef):
            node.returns = None
    attributes, read, assigned = set(), set(), set()
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=ast.Name(id="xp" | "np" | "math")):
                pass
            case ast.Attribute(attr=name) | ast.Subscript(slice=ast.Constant(value=str(name))):
                attributes.add(name)
            case ast.Name(id=name, ctx=ast.Load()):
                read.add(name)
            case ast.Name(id=name) | ast.arg(arg=name):
                assigned.add(name)
    names = sorted((read - assigned) & function.__globals__.keys())
    used = {name: function.__globals__[name] for name in names}
    return _Function(ast.unparse(tree), frozenset(attributes), used)


def _bracketed(opening: str, items: Iterable[str], closing: str) -> str:
    """Join items on one line if they fit, and otherwise on a line each."""
    items = [f"{item}," for item in items]
    if sum(map(len, items)) <= LINE_LENGTH and not any("\n" in item for item in items):
        return opening + " ".join(items) + closing
    return "\n".join([opening, _indent("\n".join(items)), closing])


def _indent(text: str) -> str:
    return textwrap.indent(text, "    ")
