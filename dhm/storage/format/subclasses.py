"""A user's own term, family or structure as plain data: its class by name, and its fields with their types.

A name is only ever compared with those of the subclasses that this process has already defined. Nothing is imported.
"""

import dataclasses
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from dhm.columns import Derived
from dhm.errors import ModelError
from dhm.families import Family
from dhm.priors import Prior
from dhm.space import Mesh, Structure
from dhm.storage.format.archive import Json
from dhm.storage.format.scalars import read_label, write_label
from dhm.terms import Release, Term
from dhm.transforms import Transform

KIND, BASES = "Subclass", (Term, Family, Structure)
# The parts that a field may hold, each under the name of an argument of dhm's own that takes it.
_PARTS = {
    "terms": Term,
    "family": Family,
    "by": Structure,
    "prior": Prior,
    "columns": Derived,
    "transform": Transform,
    "mesh": Mesh,
    "release": Release,
}
_SEQUENCES = {"tuple": tuple, "list": list}
_DTYPES = ("bool", "int32", "int64", "float32", "float64")
# What a module is called while it runs as a script or a notebook, and in the workers that it spawns.
_SCRIPTS = ("__main__", "__mp_main__")


class Undefined(ModelError):
    """A description names a class that this process lacks, or has in another form."""


def is_users(cls: type) -> bool:
    """Whether it extends dhm from outside."""
    return issubclass(cls, BASES) and cls.__module__.partition(".")[0] != "dhm"


def _descendants(cls: type[Any]) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)


def _is_bound(cls: type) -> bool:
    """Whether its module still knows it by its name, as it does not once a notebook's cell has been run again."""
    found: object = sys.modules.get(cls.__module__)
    for name in cls.__qualname__.split("."):
        found = getattr(found, "__dict__", {}).get(name)
    return found is cls


def find_class(module: str, name: str, bases: tuple[type, ...]) -> type:
    """The subclass with this name. It may have moved into or out of a script, but not between other modules."""
    named = {cls for base in bases for cls in _descendants(base) if cls.__qualname__ == name and is_users(cls)}
    found = [cls for cls in named if cls.__module__ == module]
    found = found or [cls for cls in named if module in _SCRIPTS or cls.__module__ in _SCRIPTS]
    found = list(filter(_is_bound, found)) or found
    if len(found) == 1:
        return found[0]
    what = f"The model has the class {name[:100]} from {module[:100]}"
    if found:
        modules = ", ".join(sorted({cls.__module__ for cls in found}))
        raise Undefined(f"{what}, but {len(found)} classes have that name, in {modules}. Define only one of them.")
    raise Undefined(
        f"{what}, but no subclass of {' or '.join(base.__name__ for base in bases)} has that name here. Import or "
        "define the class first, in Python: dhm never imports what a file names."
    )


def arguments_of(value: Any) -> dict[str, Any]:
    """The fields from which its constructor makes it again."""
    cls, names = type(value), [field.name for field in dataclasses.fields(value) if field.init]
    if "<locals>" in cls.__qualname__:
        raise unsavable(value, "is defined inside a function", "Define it at the top of a module or script")
    for own in inspect.signature(cls).parameters.values():
        if own.name not in names and own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD):
            raise unsavable(value, f"takes {own.name}, which is not one of its fields", "Make it a dataclass field")
    return {name: getattr(value, name) for name in names}


def construct(cls: type, fields: dict[str, Any]) -> object:
    """Through the constructor, so that its checks apply."""
    if set(fields) != set(names := [field.name for field in dataclasses.fields(cls) if field.init]):
        raise TypeError(f"it differs in the fields {', '.join(sorted(set(fields) ^ set(names)))}")
    starred = next((p.name for p in inspect.signature(cls).parameters.values() if p.kind is p.VAR_POSITIONAL), "")
    return cls(*fields.get(starred, ()), **{name: value for name, value in fields.items() if name != starred})


def unsavable(value: object, problem: str, remedy: str) -> ModelError:
    """The error for a part that has no saved form."""
    return ModelError(f"The model cannot be saved, because {type(value).__name__} {problem}. {remedy}.")


def write_field(value: Any, describe: Callable[[object], Json]) -> Json:
    """A label, or a table of one key that says what it holds. Nothing else would tell a user's tuple from a list."""
    if value is None:
        return None
    if type(value) in _SEQUENCES.values():
        return {type(value).__name__: [write_field(item, describe) for item in value]}
    if type(value) is dict:
        return {"dict": [[write_field(part, describe) for part in pair] for pair in value.items()]}
    if type(value) is np.ndarray and value.dtype.name in _DTYPES:
        return {"array": [value.dtype.name, list(value.shape), list(map(write_label, value.ravel().tolist()))]}
    for role, base in _PARTS.items():
        if isinstance(value, base):
            return {role: describe(value)}
    try:
        if not isinstance(value, tuple):  # a named one would come back without its names
            return write_label(value)
    except ModelError:
        pass
    raise unsavable(value, "is not plain data", "Give your class fields of numbers, text, arrays or dhm's own parts")


def read_field(saved: Any, build: Callable[[str, Json], object]) -> object:
    """The inverse of `write_field`."""
    if not isinstance(saved, Mapping) or "kind" in saved:
        return read_label(saved)
    ((form, content),) = saved.items()
    if form in _SEQUENCES:
        return _SEQUENCES[form](read_field(item, build) for item in content)
    if form == "dict":
        return {read_field(key, build): read_field(item, build) for key, item in content}
    if form == "array" and content[0] in _DTYPES:
        return np.array(list(map(read_label, content[2])), content[0]).reshape(content[1])
    if form not in _PARTS:
        raise ValueError(f"{form!r} is not a form of field")
    return build(form, content)
