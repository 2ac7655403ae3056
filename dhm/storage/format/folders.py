"""A fit that is saved as a folder: a manifest, and a subfolder of parts. docs/format.md describes it.

Each save writes a new edition, under a name of its own, and changes nothing that the manifest names. Replacing the
manifest then switches to that edition all at once. So a save that is killed at any point leaves one whole fit.
"""

from __future__ import annotations

import errno
import os
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dhm.data.schema import Schema
from dhm.design.blocks import Design
from dhm.design.history import History, _tail
from dhm.errors import DataError
from dhm.runtime.sequence import Journal
from dhm.storage.format.archive import Unusable, write_archive
from dhm.storage.format.disk import Location, locked, replacing, sync_folder
from dhm.storage.format.entry import Entry, opened
from dhm.storage.format.histories import read_records, write_records
from dhm.storage.format.schemas import read_schema, write_schema

MANIFEST, LAYOUT = "manifest.dhm", 1
_EDITION = re.compile(r"parts-[0-9a-f]{16}")
_UNSHARED = "Every worker must see the same folder at this path, as on a shared file system."


class PartName(NamedTuple):
    """Where a part is, and how long it should be if that is known."""

    edition: Path
    place: int
    size: int | None = None

    @property
    def path(self) -> Path:
        """Its file."""
        return self.edition / f"{self.place:05}.dhm"

    def require(self, remedy: str) -> None:
        """Refuse a part that is not there, or has another length."""
        folder, name = self.edition.parent, self.path.relative_to(self.edition.parent)
        if not self.path.is_file():
            raise DataError(f"{folder} is incomplete: its part {name} is missing. {remedy}")
        if (size := self.path.stat().st_size) != self.size:
            raise DataError(f"{folder} is damaged: its part {name} has {size:,} bytes, not {self.size:,}. {remedy}")


class Edition(NamedTuple):
    """The subfolder that has the parts of one save."""

    path: Path

    def part(self, place: int, size: int | None = None) -> PartName:
        """One of them."""
        return PartName(self.path, place, size)

    def publish(self, document: Mapping[str, object], sizes: list[int]) -> None:
        """Make it the folder's fit, once this process too sees all its parts."""
        for place, size in enumerate(sizes):
            self.part(place, size).require(_UNSHARED)
        sync_folder(self.path.parent)
        with replacing(self.path.parent / MANIFEST) as file:
            write_archive(file, {"parts": {"layout": LAYOUT, "edition": self.path.name, "bytes": sizes}, **document})


def part_names(manifest: Entry, folder: Path) -> list[PartName]:
    """Those that a manifest lists."""
    saved = manifest["parts"]
    if (layout := saved["layout"].integer(1)) > LAYOUT:
        raise Unusable(f"has the layout {layout}, from a newer dhm. This one reads up to {LAYOUT}. Upgrade dhm.")
    saved.require(_EDITION.fullmatch(name := saved["edition"].text()), "does not name a subfolder of parts")
    saved.require(sizes := saved["bytes"].each(), "lists no part")
    return [PartName(folder / name, place, size.integer()) for place, size in enumerate(sizes)]


def _published(folder: Path) -> Path | None:
    with suppress(DataError, FileNotFoundError), opened(folder / MANIFEST) as manifest:
        return part_names(manifest, folder)[0].edition
    return None


def _prune(folder: Path, *spared: Path | None) -> None:
    for path in folder.iterdir():
        if _EDITION.fullmatch(path.name) and path not in spared:
            shutil.rmtree(path, ignore_errors=True)


@contextmanager
def next_edition(path: Location, origin: Edition | None) -> Iterator[Edition]:
    """An empty one to fill and publish, with other saves kept waiting. An error removes it again.

    Afterwards the other editions go, but for two. Another job may be reading the one that this replaces, and Dask
    reads the `origin` of a loaded fit again if it loses a worker.
    """
    folder = Path(os.path.realpath(path))
    if folder.exists() and not folder.is_dir():
        reason = "This is a file, but a fit to a Dask DataFrame is saved as a folder"
        raise OSError(errno.ENOTDIR, reason, os.fspath(path))
    folder.mkdir(exist_ok=True)
    names = [own.name for own in folder.iterdir() if not own.name.startswith(".")]
    if MANIFEST not in names and not all(map(_EDITION.fullmatch, names)):
        raise OSError(errno.ENOTEMPTY, "This folder has other files, and is not a saved fit", os.fspath(path))
    with locked(folder / MANIFEST):
        old, edition = _published(folder), Edition(folder / f"parts-{secrets.token_hex(8)}")
        edition.path.mkdir()
        try:
            yield edition
        except BaseException:
            if _published(folder) == old:
                shutil.rmtree(edition.path, ignore_errors=True)
            raise
        _prune(folder, edition.path, old, origin and origin.path)


def write_part(name: PartName, history: History, more: Mapping[str, object] | None = None) -> list[int]:
    """A partition's labels and rows, and anything more. Returns its length."""
    if not name.edition.is_dir():
        raise OSError(errno.ENOENT, f"A worker cannot find the folder to save in. {_UNSHARED}", str(name.edition))
    rows = {"schema": write_schema(history.schema), "rows": write_records(history.records)}
    with replacing(name.path) as file:
        write_archive(file, {"part": {"edition": name.edition.name, "place": name.place}, **rows, **(more or {})})
    return [name.path.stat().st_size]


@contextmanager
def read_part(name: PartName) -> Iterator[Entry]:
    """Its document."""
    name.require(f"If later saves have removed it, load the fit again. {_UNSHARED}")
    with opened(name.path) as saved:
        expected = {"edition": name.edition.name, "place": name.place}
        saved["part"].require(saved["part"].value == expected, "is not the one that the manifest lists here")
        yield saved


def read_rows(saved: Entry, shared: Schema, design: Design, first: int, last: int) -> History:
    """The inverse of `write_part`, given what the manifest says of all the parts."""
    schema = read_schema(saved["schema"], shared.spec, partial=True)
    agree = (np.array_equal(a.members, b.members) for a, b in zip(schema.groups[1:], shared.groups[1:], strict=True))
    saved.require(all(agree), "has other groups than the manifest")
    records = read_records(saved["rows"], schema, first, last)
    return History(schema, design, Journal([records]), first, last, _tail(schema, records, last))
