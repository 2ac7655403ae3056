"""The errors and the warning that dhm raises."""

import sys
import warnings
from pathlib import Path


class DataError(ValueError):
    """The data cannot be used as given. The message names the column, the first bad value and the way out."""


class ModelError(ValueError):
    """The model is ill-formed, or does not support what was asked of it."""


class InferenceWarning(UserWarning):
    """A result was returned, but an optimiser, a sampler or an approximation behind it may be unreliable."""


def warn(message: str) -> None:
    """Raise an `InferenceWarning` that points at the user's own line, however deep the call."""
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InferenceWarning, stacklevel=level)
