"""Forecast many related series at once with dynamic hierarchical models."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from dhm import datasets, extremes, families, models, priors, storage, transforms
    from dhm.columns import broken, events, excess, fourier, holidays, lag, lead, size, spline
    from dhm.data.files import read_table
    from dhm.errors import DataError, DataWarning, InferenceWarning, ModelError
    from dhm.hierarchy.model import DHM
    from dhm.model import Model
    from dhm.models.ensembles import Ensemble
    from dhm.results.backtest import Backtest, backtest
    from dhm.results.comparison import compare
    from dhm.results.fit import Fit
    from dhm.results.forecast import Forecast
    from dhm.space import MRF, SPDE, Grid, Matern, Mesh, Unstructured
    from dhm.storage import load
    from dhm.terms import AR, VAR, Dynamic, Factor, Intercept, Level, Noise, Regression, Release, Seasonal, Trend

__all__ = [
    "AR",
    "DHM",
    "MRF",
    "SPDE",
    "VAR",
    "Backtest",
    "DataError",
    "DataWarning",
    "Dynamic",
    "Factor",
    "Ensemble",
    "Fit",
    "Forecast",
    "Grid",
    "InferenceWarning",
    "Intercept",
    "Level",
    "Matern",
    "Mesh",
    "Model",
    "ModelError",
    "Noise",
    "Regression",
    "Release",
    "Seasonal",
    "Trend",
    "Unstructured",
    "backtest",
    "broken",
    "compare",
    "datasets",
    "events",
    "excess",
    "holidays",
    "lead",
    "extremes",
    "families",
    "fourier",
    "lag",
    "load",
    "models",
    "priors",
    "read_table",
    "size",
    "spline",
    "storage",
    "transforms",
]

# Nothing is imported until it is used, so that `dhm --help` does not wait for NumPy, pandas and numba.
_HOMES = {
    "columns": ("broken", "events", "excess", "fourier", "holidays", "lag", "lead", "size", "spline"),
    "data.files": ("read_table",),
    "errors": ("DataError", "DataWarning", "InferenceWarning", "ModelError"),
    "model": ("Model",),
    "models.ensembles": ("Ensemble",),
    "results.backtest": ("Backtest", "backtest"),
    "results.comparison": ("compare",),
    "results.fit": ("Fit",),
    "results.forecast": ("Forecast",),
    "space": ("MRF", "SPDE", "Grid", "Matern", "Mesh", "Unstructured"),
    "hierarchy.model": ("DHM",),
    "storage": ("load",),
    "terms": (
        "AR",
        "VAR",
        "Dynamic",
        "Factor",
        "Intercept",
        "Level",
        "Noise",
        "Regression",
        "Release",
        "Seasonal",
        "Trend",
    ),
}
# These packages import none of their own modules, which are attributes only once something else has.
_LAYERS = ("data", "inference", "results", "statespace")


def _submodules() -> set[str]:
    from pkgutil import iter_modules

    return {module.name for module in iter_modules(__path__) if not module.name.startswith("_")}


def _import_all() -> None:
    for home, names in _HOMES.items():
        module = _import_module(f"{__name__}.{home}")
        globals().update({name: getattr(module, name) for name in names})


if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name in _LAYERS or any(name in names for names in _HOMES.values()):
            _import_all()
            return globals()[name]
        if name.isidentifier() and name in _submodules():
            return _import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_submodules()} - {"TYPE_CHECKING"})
