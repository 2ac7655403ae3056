"""The container: a zip of a header, one JSON document, and the arrays that it names."""

import json
import math
import os
import zipfile
from collections.abc import Mapping, Sequence
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from dhm import __version__
from dhm.runtime.jit import Array
from dhm.runtime.machine import memory_limit

Json = bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"] | None
# The same before its arrays have been moved to members of their own.
Saved = Json | Array | Sequence["Saved"] | Mapping[str, "Saved"]

FORMAT, VERSION = "dhm fit", 2
HEADER, DOCUMENT = "format.json", "fit.json"
DTYPES = ("<f8", "<f4", "<i4", "<i8")
# dhm does not compress, but takes a file that was zipped again, up to this expansion beyond a small allowance.
MOST_EXPANSION, ALLOWANCE = 100, 16e6
MOST_HEADER_BYTES, MOST_DIRECTORY_BYTES = 10_000, 4_000_000
# Parsed JSON takes about this many times the memory of its text.
JSON_GROWTH = 25
_CHUNK = 1 << 24


class Unusable(Exception):
    """The file is refused for a reason other than damage. The message follows its name."""


class Damaged(Exception):
    """The file breaks the format."""


def write_archive(file: IO[bytes], document: dict[str, object]) -> None:
    """Each array in the document becomes a member, and its name takes its place."""
    arrays: dict[str, Array] = {}

    def plain(value: object) -> Json:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"a {type(value).__name__} has no saved form")
        dtype = ("<f" if value.dtype.kind == "f" else "<i") + ("4" if value.dtype in (np.float32, np.int32) else "8")
        arrays[name := f"arrays/{len(arrays)}.npy"] = value.astype(dtype, copy=False)
        return name

    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    text = json.dumps(document, default=plain, allow_nan=False)
    with zipfile.ZipFile(file, "w") as archive:
        # A bare ZipInfo has a fixed date, so that one fit always gives the same bytes.
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header))
        archive.writestr(zipfile.ZipInfo(DOCUMENT), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=array.nbytes > 2e9) as member:
                npy.write_array(member, array, (1, 0), allow_pickle=False)


class _Bounded:
    """A file that refuses one long read. zipfile would read and index a table of contents of any size."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.file, self.size, self.most = file, size, MOST_DIRECTORY_BYTES
        self.seek, self.tell, self.seekable = file.seek, file.tell, file.seekable

    def read(self, count: int = -1) -> bytes:
        if (self.size - self.tell() if count < 0 else count) > self.most:
            raise Unusable("is not a saved fit: it is a zip of far too many files.")
        return self.file.read(count)


class Archive:
    """An open file whose header and sizes have been checked. Nothing is allocated on a header's word alone."""

    def __init__(self, file: IO[bytes]) -> None:
        size, start = os.fstat(file.fileno()).st_size, file.read(4)
        if start != b"PK\x03\x04":
            raise Unusable("is not a saved fit." if size else "is empty, so it is not a saved fit.")
        source: Any = _Bounded(file, size)
        try:
            self._zip = zipfile.ZipFile(source)
        except zipfile.BadZipFile:
            raise Damaged("it is cut short, or its table of contents is lost") from None
        source.most = math.inf
        self._check_header()
        members, self._used = self._zip.infolist(), set[str]()
        if len({member.filename for member in members}) < len(members):
            raise Damaged("two of its members have one name")
        total = sum(member.file_size for member in members)
        if total > MOST_EXPANSION * size + ALLOWANCE:
            raise Unusable(f"would unpack to {total / 1e6:,.0f} MB from {size / 1e6:,.2f} MB, as no saved fit does.")
        if (need := total + JSON_GROWTH * self._member(DOCUMENT).file_size) > memory_limit():
            raise Unusable(
                f"would need about {need / 1e9:,.1f} GB, over the limit of {memory_limit() / 1e9:g} GB. "
                "To raise the limit, set the environment variable DHM_MEMORY_GB."
            )

    def _check_header(self) -> None:
        if HEADER not in self._zip.namelist() or self._zip.getinfo(HEADER).file_size > MOST_HEADER_BYTES:
            raise Unusable("is a zip file, but not a saved fit.")
        header = self.json(HEADER)
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise Unusable("is a zip file, but not a saved fit.")
        if type(version := header.get("version")) is not int or version < 1:
            raise Damaged(f"its format version is {version!r}")
        if version > VERSION:
            raise Unusable(
                f"has format version {version}, from a newer dhm ({str(header.get('written_by'))[:20]}). "
                f"This is dhm {__version__}, which reads up to version {VERSION}. Upgrade dhm."
            )

    def _member(self, name: str) -> zipfile.ZipInfo:
        try:
            member = self._zip.getinfo(name)
        except KeyError:
            raise Damaged(f"it has no member {name[:60]!r}") from None
        # Only these two unpack in bounded steps.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
            raise Damaged(f"{name} is encrypted, or packed by an unknown method")
        return member

    def json(self, name: str) -> Any:
        """A member that is JSON."""
        with self._zip.open(member := self._member(name)) as file:
            return json.loads(file.read(member.file_size + 1))

    def array(self, name: str) -> Array:
        """A member that is an array, in memory of its own."""
        member = self._member(name)
        if name in self._used:
            raise Damaged(f"{name} is named twice")
        self._used.add(name)
        with self._zip.open(member) as file:
            if npy.read_magic(file) != (1, 0):
                raise Damaged(f"{name} is not an array of version 1.0")
            shape, fortran, dtype = npy.read_array_header_1_0(file)
            if dtype.str not in DTYPES:
                raise Damaged(f"{name} holds {dtype.str}, which is not among {', '.join(DTYPES)}")
            count, size = math.prod(shape), member.file_size - file.tell()
            if not all(0 <= length < 2**40 for length in shape) or count * dtype.itemsize != size:
                raise Damaged(f"{name} claims the shape {shape}, but has {size:,} bytes")
            flat = np.empty(count, dtype)
            for at in range(0, size, _CHUNK):
                flat.view(np.uint8)[at : at + _CHUNK] = np.frombuffer(_exactly(file, min(_CHUNK, size - at)), np.uint8)
        return flat.astype(dtype.newbyteorder("="), copy=False).reshape(shape, order="F" if fortran else "C")


def _exactly(file: IO[bytes], size: int) -> bytes:
    if len(data := file.read(size)) < size:
        raise Damaged("an array is cut short")
    return data
