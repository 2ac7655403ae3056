"""The examples in the public docstrings print what they show, and every entry point has one."""

import doctest
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

import dhm

# These are for subclassing, and tests/test_extending.py is their example.
BASES = {"Term", "Component", "Scalar", "Family", "Guess", "Link", "Structure", "Kernel"}


def entry_points():
    modules = [import_module(f"dhm.{name}") for name in ("terms", "families", "space", "priors", "transforms")]
    found = [getattr(module, name) for module in (dhm, *modules, dhm.models, dhm.storage) for name in module.__all__]
    found += [dhm.Model.fit, dhm.Model.fit_each, dhm.Model.simulate, dhm.Model.with_priors]
    found += [dhm.Fit.map, dhm.Fit.raster, dhm.Fit.return_level, dhm.Fit.return_level_draws]
    found += [dhm.datasets.load, dhm.extremes.block_maxima, dhm.extremes.exceedances, import_module("dhm.cli").main]
    return {
        f"{each.__module__}.{each.__qualname__}": each
        for each in found
        if callable(each) and each.__name__ not in BASES and not each.__name__.endswith(("Error", "Warning"))
    }


ENTRY_POINTS = entry_points()


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_the_example_prints_what_it_shows(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = {"dhm": dhm, "np": np, "pd": pd}
    example = doctest.DocTestParser().get_doctest(ENTRY_POINTS[name].__doc__, names, name, None, None)
    assert example.examples, "There is no example."
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example, out=report.append).failed, "".join(report)
