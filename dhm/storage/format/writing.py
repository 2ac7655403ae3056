"""Writing a fit to its file."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

from dhm.errors import ModelError
from dhm.runtime.machine import serial_blas
from dhm.storage.format.archive import write_archive
from dhm.storage.format.disk import Location, replacing, writable
from dhm.storage.format.posteriors import write_posterior
from dhm.storage.format.slim import slimmed

if TYPE_CHECKING:
    from dhm.results.fit import Fit


def require_path(path: Location) -> None:
    """Refuse anything but a file's name."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f'path is a {type(path).__name__}. Give the name of a file, such as "sales.dhm".')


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
    writable(path)
    posterior = fit._posterior
    document = write_posterior(slimmed(posterior) if slim or fit.slim else posterior)
    with replacing(path) as file:
        write_archive(file, document)
