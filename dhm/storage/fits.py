"""Loading a fit, and updating it where it lies."""

import os
import stat
from collections.abc import Collection
from contextlib import nullcontext
from functools import partial

import pandas as pd

from dhm.boundary.incoming import as_pandas
from dhm.errors import DataError, ModelError
from dhm.model import Model
from dhm.models.ensembles import Auto, Ensemble
from dhm.results.ensemble_fit import EnsembleFit
from dhm.results.fit import Fit
from dhm.runtime.executors import Workers, read_executor
from dhm.runtime.machine import memory_limit, serial_blas
from dhm.spec import ModelSpec
from dhm.storage.folders import load_folder, require_one_file
from dhm.storage.format.archive import Unusable
from dhm.storage.format.disk import Location, locked
from dhm.storage.format.ensembles import read_auto, read_combination
from dhm.storage.format.entry import Entry, opened
from dhm.storage.format.histories import read_history
from dhm.storage.format.posteriors import read_posterior, read_settings
from dhm.storage.format.schemas import read_schema
from dhm.storage.format.writing import require_path, save
from dhm.storage.models import build_model
from dhm.storage.protection import protected_update


def _read(document: Entry) -> Fit:
    model = build_model(document["model"].value)
    if isinstance(model, Model):
        return Fit(read_posterior(document, ModelSpec.of(model)))
    history = read_history(document["history"], read_schema(document["schema"], ModelSpec.of(model)))
    settings, saved = read_settings(document["settings"]), document["ensemble"]
    if isinstance(model, Ensemble):
        combination = read_combination(saved, history, partial(model._members, settings), _read, list(model.members))
        return EnsembleFit(model, history, settings, combination)
    assert isinstance(model, Auto)
    return EnsembleFit(model, history, settings, read_auto(saved, history))


@serial_blas()
def load(path: Location, executor: Workers = None) -> Fit:
    """The fit that `Fit.save` wrote. It forecasts and updates exactly as it would have. Loading runs no saved code.

    Parameters
    ----------
    path : str or Path
        A file, or the folder of a fit to a Dask DataFrame.
    executor : Dask Client, optional
        For a folder: the client whose workers are to read it. By default, Dask's current client or scheduler.

    Raises
    ------
    DataError
        If the file is damaged, is not a saved fit, is from a newer dhm, or is too large for `DHM_MEMORY_GB`.
        Or if its model has a term, family or structure of your own, which has not been imported or defined yet.
    OSError
        If it cannot be opened.

    Examples
    --------
    >>> data = pd.DataFrame({"year": [2021, 2022, 2023, 2024], "y": [9.0, 11.0, 10.0, 12.0]})
    >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
    >>> model.fit(data).save("y.dhm")
    >>> dhm.load("y.dhm").model == model
    True
    """
    require_path(path)
    memory_limit()  # a bad setting is no fault of the file's
    if os.path.isdir(path):
        return load_folder(path, read_executor(executor))
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise DataError(f"{os.fspath(path)} is not an ordinary file, so it is not a saved fit.")
    if executor is not None:
        raise ModelError(f"{os.fspath(path)} is one file, which is loaded into this process. Leave out executor.")
    with opened(path) as document:
        if "parts" in document or "part" in document:
            raise Unusable("is only one file of a fit that was saved as a folder. Load the folder.")
        return _read(document)


def update(
    path: Location,
    rows: pd.DataFrame,
    late: str = "error",
    *,
    learn: bool = True,
    again: bool = False,
    allow: str | Collection[str] = (),
    strict: bool = False,
    dry_run: bool = False,
    timeout: float | None = None,
) -> Fit:
    """Load a fit, take in some rows and save it, as `dhm update` does. Other updates of the file wait their turn.

    Parameters
    ----------
    path : str or Path
    rows, late, learn
        As for `Fit.update`. Under `late="skip"`, rows for periods already seen are left out, and if that is all of
        them the file is not written.
    again : bool
        Take the rows even if the fit has all of them already. By default that is an error, unless they are skipped.
    allow : str or list of {"jump", "cut", "labels"}
        Take the rows despite a jump in time far beyond the history, a file from `read_table` that seems cut off, or
        a new label that looks like a known one. By default each is an error.
    strict : bool
        Make any `DataWarning` an error, also one that `read_table` gave for these rows.
    dry_run : bool
        Do all but write the file.
    timeout : float, optional
        The longest to wait for another update, in seconds.

    Returns
    -------
    Fit
        The new fit.

    Raises
    ------
    DataError
        If the rows are refused. The file is then as it was.

    Examples
    --------
    >>> data = pd.DataFrame({"year": [2021, 2022, 2023, 2024], "y": [9.0, 11.0, 10.0, 12.0]})
    >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
    >>> model.fit(data[:3]).save("y.dhm")
    >>> dhm.storage.update("y.dhm", data[3:]).forecast(1).to_frame()["year"].tolist()
    [2025]
    """
    rows = as_pandas(rows)
    require_one_file(path, "dhm.storage.update")
    with nullcontext() if dry_run else locked(path, timeout):
        old = load(path)
        fit = protected_update(old, rows, late, learn=learn, again=again, allow=allow, strict=strict)
        if fit is not old and not dry_run:
            save(fit, path)
    return fit
