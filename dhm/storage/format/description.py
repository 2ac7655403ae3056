"""A model as plain data, for saved fits and TOML alike: each part is a table of its `kind` and its arguments.

Only the public names listed here, and subclasses that the user has already defined, can be built. Nothing in a
description is evaluated or imported.
"""

from __future__ import annotations

import dataclasses
import datetime
import inspect
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dhm import columns, families, priors, space, terms, transforms
from dhm.data.frames import suggestion
from dhm.errors import DataError, ModelError
from dhm.storage.format import subclasses
from dhm.storage.format.archive import Json
from dhm.storage.format.scalars import read_label, read_offset, write_label, write_offset

if TYPE_CHECKING:
    from dhm.model import Model
    from dhm.models.ensembles import EnsembleModel

Makers = dict[str, Callable[..., Any]]
# What a constructor may raise for values that it cannot use.
_FAULTS = (TypeError, ValueError, AttributeError, LookupError, ArithmeticError)


def makers_in(module: ModuleType, names: str) -> Makers:
    """Some of a module's public names, as kinds that may be built."""
    return {name: getattr(module, name) for name in names.split()}


def _grid_trend(grid: space.Grid, degree: int = 1, along: str | None = None) -> columns.Derived:
    return space.Grid.trend(grid, degree, along)


def _offset(name: str, n: int = 1, normalize: bool = False, options: Json = None) -> pd.offsets.BaseOffset:
    return read_offset({"name": name, "n": n, "normalize": normalize, "options": options or {}})


TERMS = makers_in(terms, "Intercept Level Trend Seasonal Regression AR Noise Dynamic VAR Factor")
FAMILIES = makers_in(families, "Gaussian StudentT Poisson NegativeBinomial Binomial Gamma GEV GPD")
FAMILIES |= makers_in(families, "Censored Hurdle Multinomial")
PRIORS = makers_in(priors, "Normal HalfNormal Exponential LogNormal Gamma InverseGamma Uniform Beta InverseWishart")
STRUCTURES = makers_in(space, "Matern SPDE Grid MRF Unstructured")
COLUMNS = makers_in(columns, "lag fourier spline size excess broken lead holidays events") | {"Grid.trend": _grid_trend}
COLUMNS["cell_values"] = columns.CellValues
TRANSFORMS = makers_in(transforms, "BoxCox Rainfall")
MESHES: Makers = {"Mesh": space.Mesh, "Mesh.around": space.Mesh.around}
# What each argument may hold. Any other takes priors. "Default" stands for None in a list, which TOML cannot spell.
_TAKES: dict[str, Makers] = {
    "terms": TERMS,
    "family": FAMILIES,
    "transform": TRANSFORMS,
    "mesh": MESHES,
    "release": {"Release": terms.Release},
    "freq": {"Offset": _offset, "Timedelta": lambda nanoseconds: pd.Timedelta(nanoseconds, "ns")},
    **dict.fromkeys(("by", "grid", "on"), STRUCTURES),
    **dict.fromkeys(("own", "growth", "neighbors"), PRIORS | {"MRF": space.MRF, "Default": lambda: None}),
    "dynamics": TERMS,
    **dict.fromkeys(("columns", "times", "loadings", "follows", "covariates", "holidays"), COLUMNS),
}
_OTHERWISE = PRIORS | {"Default": lambda: None}
_KINDS: dict[object, str] = {
    **{maker: kind for own in (TERMS, FAMILIES, PRIORS, STRUCTURES, TRANSFORMS) for kind, maker in own.items()},
    **{space.Mesh: "Mesh", terms.Release: "Release", columns.Surface: "Grid.trend"},
    **{columns.Lag: "lag", columns.Fourier: "fourier", columns.Spline: "spline"},
    **{
        columns.Size: "size",
        columns.Excess: "excess",
        columns.Holidays: "holidays",
        columns.Events: "events",
        columns.Broken: "broken",
        columns.CellValues: "cell_values",
    },
}


def describe(value: object) -> Json:
    """Any part of a model as plain data. Defaults are spelt out, so that they cannot change under a saved fit."""
    if isinstance(value, datetime.timedelta):
        return {"kind": "Timedelta", "nanoseconds": pd.Timedelta(value).value}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [{"kind": "Default"} if item is None else describe(item) for item in value]
    if isinstance(value, pd.offsets.BaseOffset):
        return write_offset(value)
    if subclasses.is_users(type(value)):
        return _describe_subclass(value)
    if type(value) not in _KINDS:
        for name in ("log", "log1p", "sqrt"):
            if type(value) is type(transforms.read_transform(name)):
                return name
        remedy = "Use one of those, since only a term, a family or a structure may be your own"
        raise subclasses.unsavable(value, "is not one of dhm's own classes", remedy)
    if isinstance(value, columns.Lag) and value.periods < 0:
        return _describe_fields(value, "lead") | {"periods": -value.periods}
    return _describe_fields(value, _KINDS[type(value)])


def _describe_fields(value: Any, kind: str) -> dict[str, Json]:
    given = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    found: dict[str, Json] = {"kind": kind}
    for name, own in given.items():
        if own is None or (name == "by" and isinstance(value, terms.VAR)):
            continue
        if name == "inherited":
            found[name] = {parameter: describe(prior) for parameter, prior in own}
        elif name == "baseline" and isinstance(value, terms.Regression):
            found[name] = {column: write_label(label) for column, label in own}
        elif name == "members":
            found[name] = {member: describe_model(model) for member, model in own.items()}
        elif name == "neighbors" and isinstance(value, space.MRF):
            found[name] = [list(map(write_label, pair)) for pair in own]
        else:
            found[name] = describe(own)
    return found


def _subclass_fields(value: object) -> dict[str, Json]:
    return {name: subclasses.write_field(own, describe) for name, own in subclasses.arguments_of(value).items()}


def _describe_subclass(value: object) -> dict[str, Json]:
    cls, fields = type(value), _subclass_fields(value)
    # A file that opened as another model, or not at all, would be found out too late.
    try:
        faithful = _subclass_fields(subclasses.construct(cls, subclasses.arguments_of(value))) == fields
    except _FAULTS:
        faithful = False
    if not faithful:
        remedy = "Let its constructor take each field by name, and leave as it is a value that it has already checked"
        raise subclasses.unsavable(value, "cannot be made again from its fields", remedy)
    return {"kind": subclasses.KIND, "module": cls.__module__, "name": cls.__qualname__, "fields": fields}


def describe_model(model: Model | EnsembleModel) -> dict[str, Any]:
    """A model as tables, lists, text and numbers, which `build_model` turns back.

    Raises
    ------
    ModelError
        If it holds a class of your own that has no saved form. See docs/format.md.

    Examples
    --------
    >>> dhm.storage.describe_model(dhm.Model("y", [dhm.Level(sd=0.5)], time="year"))["terms"]
    [{'kind': 'Level', 'sd': 0.5}]
    """
    return _describe_fields(model, getattr(model, "_kind", "Model"))


def build_prior(description: Json) -> Any:
    """A prior, or the plain value that stands in place of one."""
    return Builder().value(description, PRIORS, "prior")


class Builder:
    """Makes parts from their descriptions, and names the place of any fault."""

    def __init__(self, models: Makers | None = None) -> None:
        self.models = models or {}
        # A mesh is slow to build and to search, so terms with the same one share it.
        self.meshes: list[tuple[Json, object]] = []

    def value(self, given: Json, makers: Makers, where: str) -> Any:
        if isinstance(given, list | tuple):
            return [self.value(item, makers, f"{where}[{i}]") for i, item in enumerate(given, 1)]
        if not isinstance(given, Mapping):
            return given
        if makers is not MESHES:
            return self.part(given, makers, where)
        if not any(given == seen for seen, _ in self.meshes):
            self.meshes.append((given, self.part(given, makers, where)))
        return next(mesh for seen, mesh in self.meshes if seen == given)

    def part(self, table: Mapping[str, Json], makers: Makers, where: str) -> Any:
        at, given = f"In {where}: " if where else "", dict(table)
        if "kind" not in given:
            raise ModelError(f"{at}kind is missing. Give one of {', '.join(makers)}.")
        if given["kind"] == subclasses.KIND and (bases := _bases(makers)):
            return self.subclass(given, bases, where)
        if not isinstance(kind := given.pop("kind"), str) or kind not in makers:
            raise ModelError(f"{at}There is no kind {kind!r} here. {suggestion(kind, list(makers))}")
        names, required, starred = _arguments(makers[kind])
        for name in (name for name in given if name not in names):
            raise ModelError(f"{at}{kind} has no key {name!r}. {suggestion(name, names) if names else ''}".strip())
        if missing := [name for name in required if name not in given]:
            raise ModelError(f"{at}{kind} needs {' and '.join(missing)}.")
        built = {name: self.argument(kind, name, own, f"{where}.{name}".lstrip(".")) for name, own in given.items()}
        try:
            first = built.pop(starred, []) if starred else []
            return makers[kind](*(first if isinstance(first, list) else [first]), **built)
        except (ModelError, DataError) as error:
            raise ModelError(f"{at}{error}") from None
        except _FAULTS as error:
            raise ModelError(f"{at}{kind} cannot use these values of {', '.join(given)}: {error}.") from None

    def subclass(self, table: dict[str, Json], bases: tuple[type, ...], where: str) -> object:
        module, name, saved = map(table.get, ("module", "name", "fields"))
        if not (isinstance(module, str) and isinstance(name, str) and isinstance(saved, Mapping)):
            raise ModelError(f"In {where}: {subclasses.KIND} needs a module, a name and a table of fields.")
        cls = subclasses.find_class(module, name, bases)

        def build(role: str, given: Json) -> object:
            found = self.argument(subclasses.KIND, role, given, where)
            return transforms.read_transform(found) if role == "transform" else found

        try:
            fields = {key: subclasses.read_field(own, build) for key, own in saved.items()}
        except ModelError:
            raise
        except _FAULTS as error:
            raise ModelError(f"In {where}: the fields of {name} cannot be read: {error}.") from None
        try:
            return subclasses.construct(cls, fields)
        except _FAULTS as error:
            raise subclasses.Undefined(
                f"The class {name}, as it is defined here, does not take the model's fields: {str(error).rstrip('.')}. "
                "Define it as it was when the model was saved."
            ) from None

    def argument(self, kind: str, name: str, given: Any, where: str) -> Any:
        if name == "options":
            return given
        if (kind, name) == ("Regression", "baseline") and isinstance(given, Mapping):
            return {column: read_label(label) for column, label in given.items()}
        if name == "inherited":
            if not isinstance(given, Mapping) or not all(isinstance(own, Mapping) for own in given.values()):
                raise ModelError("inherited must be a table from parameters' names to priors.")
            return tuple((key, self.part(own, PRIORS, f"{where}.{key}")) for key, own in given.items())
        if (kind, name) == ("Ensemble", "members"):
            if not isinstance(given, Mapping) or not all(isinstance(own, Mapping) for own in given.values()):
                raise ModelError("members must be a table from names to models.")
            return {
                key: self.part({"kind": "Model", **own}, self.models, f"{where}.{key}") for key, own in given.items()
            }
        if (kind, name) == ("MRF", "neighbors") and isinstance(given, list):
            try:
                return [list(map(read_label, pair)) if isinstance(pair, list) else None for pair in given]
            except (KeyError, TypeError, ValueError):
                raise ModelError(f"In {where}: give pairs of labels.") from None
        if name == "family" and isinstance(given, str):
            given = {"kind": given}
        return self.value(given, _TAKES.get(name, _OTHERWISE), where)


def _bases(makers: Makers) -> tuple[type, ...]:
    """What a user's class may extend, to stand where these kinds do."""
    classes = [maker for maker in makers.values() if isinstance(maker, type)]
    return tuple(base for base in subclasses.BASES if any(issubclass(own, base) for own in classes))


def _arguments(maker: Callable[..., object]) -> tuple[list[str], list[str], str | None]:
    """The keys that a kind takes, those that it needs, and the one that is spread as its leading arguments."""
    own = inspect.signature(maker).parameters.values()
    names = [field.name for field in dataclasses.fields(maker)] if isinstance(maker, type) else [p.name for p in own]
    required = [p.name for p in own if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return names, required, next((p.name for p in own if p.kind is p.VAR_POSITIONAL), None)
