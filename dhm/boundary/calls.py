"""The public calls take Polars and Arrow frames wherever they take pandas ones, and answer in the same kind.

Arguments are converted on the way in, and results on the way out, but only for a caller outside dhm. So dhm's own code
may call any public method, from any thread or process, and always gets pandas.
"""

import os
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import pandas as pd

from dhm.boundary.incoming import Wanted, as_pandas, read_frame
from dhm.boundary.kinds import FrameKind, column_classes, frame_classes
from dhm.boundary.outgoing import write_frame

Call = TypeVar("Call", bound=Callable[..., Any])

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
# These keep nothing of a frame but the model's columns, so no other is converted, or computed by a lazy frame.
_LEARNING = ("fit", "update")


class Framed:
    """A base that makes `framed` the outermost wrapper of every public method and property of dhm's subclasses.

    One that holds data has `_frames`, the kind that it answers in or None for pandas, and `_in_kind` to set that.
    """

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()) if cls.__module__.startswith("dhm.") else ():
            if name.startswith("_"):
                continue
            if isinstance(member, FunctionType):
                setattr(cls, name, framed(member))
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(framed(member.fget)))


def framed(function: Call) -> Call:
    """Convert its arguments. Its result takes the kind of the object that it belongs to, or else of its first frame."""

    @wraps(function)
    def converting(*arguments: Any, **options: Any) -> Any:
        if sys._getframe(1).f_code.co_filename.startswith(_PACKAGE):
            return function(*arguments, **options)
        owner: Any = arguments[0] if arguments else None
        reader = _Reader(owner._spec.columns if function.__name__ in _LEARNING and hasattr(owner, "_spec") else None)
        found = function(*map(reader, arguments), **{name: reader(value) for name, value in options.items()})
        if hasattr(type(owner), "_frames"):
            kind = owner._frames
            return in_kind(found, kind and kind.beside(reader.kind))
        return in_kind(found, reader.kind)

    return cast(Call, converting)


def in_kind(found: Any, kind: FrameKind | None) -> Any:
    """A frame converted, or a fit or forecast that will answer in this kind. Anything else is as it was."""
    if kind is None:
        return found
    if hasattr(type(found), "_in_kind"):
        return found._in_kind(kind)
    if isinstance(found, dict):
        return {key: in_kind(value, kind) for key, value in found.items()}
    return write_frame(found, kind) if isinstance(found, pd.DataFrame) else found


class _Reader:
    """Converts the arguments of one call, and notes the kind of the first frame."""

    def __init__(self, wanted: Wanted | None) -> None:
        self.wanted, self.frames = wanted, frame_classes()
        self.foreign = self.frames + column_classes()
        self.kind: FrameKind | None = None

    def __call__(self, value: Any) -> Any:
        if isinstance(value, self.frames):
            frame, kind = read_frame(value, self.wanted)
            self.kind = self.kind or kind
            return frame
        if isinstance(value, self.foreign):
            return as_pandas(value)
        # A map's surfaces come in a dict, and its outlines in a list.
        if isinstance(value, dict) and self._among(value.values()):
            return {key: self(each) for key, each in value.items()}
        return [self(each) for each in value] if isinstance(value, list | tuple) and self._among(value) else value

    def _among(self, values: Any) -> bool:
        return any(issubclass(each, self.foreign) for each in set(map(type, values)))
