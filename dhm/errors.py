"""The errors and the warning that dhm raises."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class DataError(ValueError):
    """The data cannot be used as given. The message names the column, the first bad value and the way out."""


class ModelError(ValueError):
    """The model is ill-formed, or does not support what was asked of it."""


class InferenceWarning(UserWarning):
    """A result was returned, but an optimiser, a sampler or an approximation behind it may be unreliable."""


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect what `warn` is given in this thread, instead of raising it. `catch_warnings` acts on all threads."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Raise an `InferenceWarning` that points at the user's own line, however deep the call."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InferenceWarning, stacklevel=level)
