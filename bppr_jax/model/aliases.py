# ALIAS -> delete this module
from typing import Any


def alias_replace(cls: Any, **names: str) -> None:
    replace = cls._replace
    cls._replace = lambda self, **f: replace(self, **{names.get(k, k): v for k, v in f.items()})
