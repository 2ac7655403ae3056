"""Telling a Polars or Arrow object from anything else, and what is remembered of it. Nothing here imports either."""

import sys
from typing import NamedTuple

LIBRARIES = ("polars", "pyarrow")
_FRAMES = {"polars": ("DataFrame", "LazyFrame"), "pyarrow": ("Table", "RecordBatch", "RecordBatchReader")}
_COLUMNS = {"polars": ("Series",), "pyarrow": ("Array", "ChunkedArray")}

# A dtype's name in narwhals, then an Enum's labels, or Arrow's own names where it has several types for one of those.
ColumnType = tuple[str, ...]


class FrameKind(NamedTuple):
    """The library of a user's frame, and the types of its columns that pandas would not give back."""

    library: str
    types: dict[str, ColumnType]

    def beside(self, later: "FrameKind | None") -> "FrameKind":
        """With the further columns of a later frame, and any labels that it adds to an Enum."""
        if later is None or later.library != self.library:
            return self
        grown = {
            name: new
            for name, new in later.types.items()
            if name not in self.types or (new[0] == "Enum" and {*new} > {*self.types[name]})
        }
        return FrameKind(self.library, self.types | grown)


def _classes(names: dict[str, tuple[str, ...]]) -> tuple[type, ...]:
    """Only a library that is already imported can have made an object."""
    found = (getattr(sys.modules.get(library), name, None) for library, own in names.items() for name in own)
    return tuple(each for each in found if each is not None)


def frame_classes() -> tuple[type, ...]:
    """Those of Polars' and Arrow's frames."""
    return _classes(_FRAMES)


def column_classes() -> tuple[type, ...]:
    """Those of Polars' and Arrow's single columns."""
    return _classes(_COLUMNS)
