"""Writing to a log that may be closed or on a full disk, without that changing the exit status."""

import os
import sys
from contextlib import suppress
from typing import TextIO


def tell(text: str) -> None:
    """Write one line to standard error, if it can be written."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(f"dhm: {text}", file=sys.stderr, flush=True)


def abandon(stream: TextIO | None) -> None:
    """Python flushes its streams as it exits, and would change the status if that failed."""
    if stream is not None:
        try:
            stream.flush()
        except (OSError, ValueError):
            with suppress(OSError, ValueError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
