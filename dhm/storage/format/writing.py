"""Writing a fit to its file."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING

from dhm.errors import ModelError
from dhm.runtime.machine import serial_blas
from dhm.storage.format.archive import write_archive
from dhm.storage.format.description import describe_model
from dhm.storage.format.disk import Location, replacing, writable
from dhm.storage.format.ensembles import write_forecaster
from dhm.storage.format.histories import write_history
from dhm.storage.format.posteriors import write_posterior, write_settings
from dhm.storage.format.schemas import write_schema
from dhm.storage.format.slim import slimmed, thinned
from dhm.support import DISTRIBUTED

if TYPE_CHECKING:
    from dhm.results.fit import Fit


def require_path(path: Location) -> None:
    """Refuse anything but a file's name."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f'path is a {type(path).__name__}. Give the name of a file, such as "sales.dhm".')
    if isinstance(path, str) and re.match(r"\w{2,}://", path):
        raise ModelError(f"path is the URL {path!r}, but fits are saved only on a file system. Give a path on one.")


def _document(fit: Fit, slim: bool) -> dict[str, object]:
    if (forecaster := getattr(fit, "_forecaster", None)) is None:
        return write_posterior(slimmed(fit._posterior) if slim else fit._posterior)
    return {
        "model": describe_model(fit.model),
        "schema": write_schema(fit._history.schema),
        "history": write_history(thinned(fit._history, (1.0, 0.0)) if slim else fit._history),
        "settings": write_settings(fit._settings),
        "ensemble": write_forecaster(forecaster, lambda member: _document(member, slim)),
    }


@serial_blas()
def save(fit: Fit, path: Location, *, slim: bool = False) -> None:
    """See `Fit.save`.

    Examples
    --------
    >>> data = pd.DataFrame({"year": [2021, 2022, 2023, 2024], "y": [9.0, 11.0, 10.0, 12.0]})
    >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
    >>> dhm.storage.save(model.fit(data), "y.dhm", slim=True)
    >>> dhm.load("y.dhm").slim
    True
    """
    require_path(path)
    if (save_folder := getattr(fit, "_save_folder", None)) is not None:
        if slim:
            raise DISTRIBUTED.error("slim=True", "Save it in full.")
        save_folder(path)
        return
    writable(path)
    document = _document(fit, slim or fit.slim)
    with replacing(path) as file:
        write_archive(file, document)
