"""Loading a fit that was saved as a folder of parts. `format/folders.py` has the layout."""

import os
from importlib.util import find_spec
from pathlib import Path

from dhm.errors import DataError
from dhm.model import Model
from dhm.models.ensembles import Auto
from dhm.results.fit import Fit
from dhm.runtime.executors import Workers, is_client
from dhm.runtime.machine import require_memory
from dhm.spec import ModelSpec
from dhm.storage.format.disk import Location
from dhm.storage.format.entry import opened
from dhm.storage.format.folders import MANIFEST, Edition, part_names
from dhm.storage.format.histories import FURTHEST
from dhm.storage.format.schemas import read_schema
from dhm.storage.models import build_model
from dhm.support import DISTRIBUTED


def require_one_file(path: Location, what: str) -> None:
    """Refuse a folder of parts, for something that works on a fit in one process."""
    if isinstance(path, str | os.PathLike) and Path(path, MANIFEST).is_file():
        raise DISTRIBUTED.error(what, f"In Python, call dhm.load({os.fspath(path)!r}), and then the fit's own methods.")


def load_folder(path: Location, executor: Workers) -> Fit:
    """The workers read and check every part before it returns."""
    folder = Path(os.path.realpath(path))
    if not (folder / MANIFEST).is_file():
        unfinished = " Its first save may not have finished." * any(folder.glob("parts-*"))
        raise DataError(
            f"{os.fspath(path)} is not an ordinary file, nor a folder with a {MANIFEST}, "
            f"so it is not a saved fit.{unfinished}"
        )
    if find_spec("dask") is None:
        raise DataError(f'{os.fspath(path)} is a fit to a Dask DataFrame, and needs an extra: pip install "dhm[dask]".')
    from dhm.cluster.auto.fit import restored_auto
    from dhm.cluster.fit import restored
    from dhm.cluster.graph import Partitions, current_client
    from dhm.cluster.history import recalled

    with opened(folder / MANIFEST) as manifest:
        names, model = part_names(manifest, folder), build_model(manifest["model"].value)
        manifest.require(isinstance(model, Model | Auto), "has a model that is never saved in parts")
        schema = read_schema(manifest["schema"], ModelSpec.of(model), partial=True)
        first = manifest["history"]["first"].integer(-FURTHEST, FURTHEST)
        batch = recalled(schema, first, manifest["history"]["last"].integer(first, FURTHEST))
        # What goes wrong on the workers is no fault of the manifest's, so they start once it has been read.
        finish = restored_auto(model, manifest, batch) if isinstance(model, Auto) else restored(manifest, batch)
    for name in names:
        name.require("Restore the folder from a copy, or fit again.")
    if not is_client(executor := executor or current_client()):
        size, cause = sum(name.size or 0 for name in names), f"Loading all of {os.fspath(path)} into this process"
        require_memory(size, cause, "Start a Dask client, whose workers will hold the parts.", DataError)
    return finish(Partitions([], executor).given(names), Edition(names[0].edition))
