"""dhm inside other frameworks. Each needs the extra of its name, and is imported only when it is asked for.

Start at `sktime.py`.
"""

from importlib import import_module as _import_module


def __getattr__(name: str) -> object:
    if name == "sktime":
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
