"""The errors and the warnings that dhm raises."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_held: ContextVar[list[Warning] | None] = ContextVar("held", default=None)


class DataError(ValueError):
    """The data cannot be used as given. The message names the column, the first bad value and the way out."""


class ModelError(ValueError):
    """The model is ill-formed, or does not support what was asked of it."""


class InferenceWarning(UserWarning):
    """A result was returned, but an optimiser, a sampler or an approximation behind it may be unreliable."""


class DataWarning(UserWarning):
    """The data were used, but something in them may not mean what it was taken for."""


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Collect what `warn` is given in this thread, instead of raising it. `catch_warnings` acts on all threads."""
    messages: list[Warning] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str | Warning) -> None:
    """Raise a warning that points at the user's own line, however deep the call. Text is an `InferenceWarning`."""
    message = InferenceWarning(message) if isinstance(message, str) else message
    if (held := _held.get()) is not None:
        held.append(message)
        return
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
