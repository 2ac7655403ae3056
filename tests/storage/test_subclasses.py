"""Fits whose models have terms, families and structures from outside the package."""

import json
import subprocess
import sys
import types
from dataclasses import InitVar, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm import families, priors, transforms
from dhm.parameters import Known, Scalar
from dhm.space import Structure
from dhm.space.base import Kernel
from dhm.storage import build_model, describe_model
from tests.saved import DATA, FIRST, GRID, LEVEL, MESH, OWN, PLACE, Case, answers
from tests.test_extending import Cycle, Waiting


@dataclass(frozen=True, repr=False)
class Line(Structure):
    """An exponential correlation along one coordinate."""

    column: str
    relative: bool = False  # whether the range is fixed by the first places
    numeric = True

    @property
    def columns(self):
        return (self.column,)

    def kernel(self, labels):
        return LineKernel(self, labels)


class LineKernel(Kernel):
    def __init__(self, structure, labels):
        self.column = structure.column
        typical = self.places(labels).mean()
        self.parameters = [Known("range", typical) if structure.relative else Scalar("range", priors.Gamma(9, typical))]

    def places(self, labels):
        return np.asarray(labels[self.column], float)

    def covariance(self, values, a, b):
        return np.exp(-np.abs(a[:, None] - b) / values[0])


class Slopes(dhm.Regression):
    pass


class Spread(dhm.VAR):
    pass


class Shorter(dhm.SPDE):
    def kernel(self, labels):
        kernel = super().kernel(labels)
        kernel.parameters = [Known("range", self.range / 2)]
        return kernel


@dataclass(frozen=True, kw_only=True, repr=False)
class Holder(families.Poisson):
    held: Any = "a default"
    derived: int = field(default=0, init=False)


@dataclass(frozen=True, repr=False)
class Doubling(dhm.Level):
    size: float = 1.0

    def __post_init__(self):
        super().__post_init__()
        object.__setattr__(self, "size", 2 * self.size)


@dataclass(frozen=True, repr=False)
class Forgetful(dhm.Level):
    size: InitVar[float] = 1.0

    def __post_init__(self, size):
        super().__post_init__()


class Flat(priors.HalfNormal):
    pass


class Bounded(Scalar):
    pass


class Odd(Cycle):
    def coefficients(self):
        return [Bounded("period", self.period)]


class Pair(NamedTuple):
    first: int
    second: int


SIZES = {"sd": 0.2, "spread": 1.0}
CASES = {
    "term": Case([LEVEL, Cycle(priors.Uniform(5, 10), by="site", **SIZES)]),
    "family": Case([LEVEL, OWN], family=Waiting()),
    "structure": Case([LEVEL, dhm.Level(by=Line("height"), **SIZES)]),
    "leading arguments": Case([LEVEL, Slopes("height", dhm.fourier(6, 1))], "exact"),
    "lattice": Case([dhm.Intercept(), Spread(GRID, own=0.5, neighbors=0.05, **SIZES)], "exact"),
    "default mesh": Case([LEVEL, dhm.Level(by=Shorter(*PLACE, range=6.0), **SIZES)], "exact"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_loaded_fit_answers_and_updates_as_the_saved_one(name, tmp_path):
    case = CASES[name]
    fit, later = case.fit().update(case.rows(FIRST, FIRST + 1)), case.rows(FIRST + 1, FIRST + 2)
    fit.save(tmp_path / "fit.dhm")
    loaded = dhm.load(tmp_path / "fit.dhm")
    assert loaded.model == fit.model
    np.testing.assert_equal(answers(loaded.update(later)), answers(fit.update(later)))


def holding(value):
    return Case([LEVEL], family=Holder(held=value)).model


def through_json(model):
    return build_model(json.loads(json.dumps(describe_model(model), allow_nan=False)))


def test_fields_come_back_with_their_types():
    plain = [None, True, 1, -np.inf, "log", (1, [2.0]), {"kind": 1, (2, 3): None}, pd.Timestamp("2020-01-01")]
    parts = [priors.Gamma(2, 1), families.Gamma(shape=2), Waiting(), LEVEL, GRID, Line("x"), MESH, dhm.lag("y")]
    for value in [*plain, *parts, transforms.read_transform("log"), transforms.BoxCox(0.5), dhm.Release(1.0, 0.2)]:
        found = through_json(holding(value)).family.held
        assert found == value and type(found) is type(value)
    array = np.array([[1.5, np.nan, 2]], np.float32)
    np.testing.assert_array_equal(through_json(holding(array)).family.held, array, strict=True)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (Case([LEVEL], response="count", family=Holder(held=np.exp)), "ufunc is not plain data"),
        (Case([LEVEL], response="count", family=Holder(held=Pair(1, 2))), "Pair is not plain data"),
        (Case([Doubling(sd=1.0)]), "Doubling cannot be made again"),
        (Case([Forgetful(3.0, sd=1.0)]), "Forgetful takes size"),
        (Case([dhm.Level(sd=Flat(1.0))]), "Flat is not one of dhm's own"),
        (Case([Odd(priors.Uniform(5, 10), sd=0.2)]), "Bounded is not one of dhm's own"),
        (Case([LEVEL, dhm.Level(by=Line("height", True), **SIZES)]), "Line gives another kernel"),
    ],
)
def test_what_would_not_come_back_is_refused_when_saving(case, message, tmp_path):
    fit = case.fit().update(DATA[DATA.t == FIRST])
    with pytest.raises(dhm.ModelError, match=message):
        fit.save(tmp_path / "fit.dhm")
    assert not list(tmp_path.iterdir())


def test_another_process_must_import_the_class_itself(tmp_path):
    (fit := CASES["term"].fit()).save(path := tmp_path / "fit.dhm")
    script = """
import sys, dhm
try:
    dhm.load(sys.argv[1])
except dhm.DataError as error:
    print(error)
assert "tests.test_extending" not in sys.modules
import tests.test_extending
print(dhm.load(sys.argv[1]).loglik)
"""
    root = Path(__file__).parents[2]
    error, loglik = subprocess.check_output([sys.executable, "-c", script, path], cwd=root, text=True).splitlines()
    assert "Cycle from tests.test_extending" in error and "Import or define" in error and "damaged" not in error
    assert float(loglik) == pytest.approx(fit.loglik)


def naming(module, name, **changes):
    description = describe_model(Case([LEVEL, Slopes("price")]).model)
    description["terms"][1] |= {"module": module, "name": name} | changes
    return description


@pytest.mark.parametrize(
    ("module", "name"),
    [("collections", "Counter"), ("dhm.terms.base", "Term"), (__name__, "Holder"), ("elsewhere", "Slopes")],
)
def test_only_a_users_subclass_of_the_right_base_is_built(module, name):
    with pytest.raises(dhm.ModelError, match="no subclass of Term has that name"):
        build_model(naming(module, name))


def test_changed_or_unreadable_fields_are_named():
    fields = naming(__name__, "Slopes")["terms"][1]["fields"]
    for given, message in (
        (fields | {"old": 1}, "Slopes, as it is defined here.*fields old"),
        (fields | {"sd": {"set": []}}, "fields of Slopes cannot be read"),
        (None, "needs a module, a name and a table of fields"),
    ):
        with pytest.raises(dhm.ModelError, match=message):
            build_model(naming(__name__, "Slopes", fields=given))


def test_a_class_may_leave_a_script_and_be_defined_again(monkeypatch):
    monkeypatch.setitem(sys.modules, "notes", module := types.ModuleType("notes"))
    old, module.Moved = (type("Moved", (dhm.Regression,), {"__module__": "notes"}) for _ in range(2))
    for saved_in in ("notes", "__main__"):
        assert type(build_model(naming(saved_in, "Moved")).terms[1]) is module.Moved is not old
    monkeypatch.setattr(module, "Moved", None)
    with pytest.raises(dhm.ModelError, match="2 classes have that name"):
        build_model(naming("notes", "Moved"))
