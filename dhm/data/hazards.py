"""Doubts about new rows that are grave enough to stop an update of a saved fit, and making all doubts so."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from dhm.errors import DataError, DataWarning, held_warnings, warn

KINDS = ("jump", "cut", "labels")


class Hazard(DataWarning):
    """A warning in memory, where the old fit survives. `kind` is the word that allows it in a file."""

    def __init__(self, message: str, kind: str = "") -> None:
        super().__init__(message)
        self.kind = kind


@contextmanager
def vetted(strict: bool, settled: Collection[str] = ()) -> Iterator[list[Warning]]:
    """Hold a block's warnings until it ends. If `strict`, a `DataWarning` is then an error.

    Hazards of the `settled` kinds are dropped, since the caller deals with them.
    """
    held: list[Warning] = []
    doubts: list[Warning] = []
    try:
        with held_warnings() as held:
            yield held
        doubts = [each for each in held if strict and isinstance(each, DataWarning) and not _among(each, settled)]
    finally:
        for message in held:
            if not _among(message, settled) and message not in doubts[:1]:
                warn(message)
    if doubts:
        raise DataError(f"{doubts[0]} With strict=True that is an error, so nothing is written.")


def _among(message: Warning, kinds: Collection[str]) -> bool:
    return isinstance(message, Hazard) and message.kind in kinds
