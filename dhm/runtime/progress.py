"""A progress bar for anything long."""

import sys
import time
from typing import Any


class Progress:
    """Counts work done. By default a bar appears after a second, and only in a terminal or a notebook."""

    def __init__(self, label: str, total: int | None = None, show: bool | None = None) -> None:
        self.label, self.total, self.done = label, total, 0
        watched = "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
        self._due = time.monotonic() + (0.0 if show else 1.0) if (watched if show is None else show) else None
        self._bar: Any = None

    def advance(self, amount: int = 1) -> None:
        """Note that more is done."""
        self.done += amount
        if self._bar is not None:
            self._bar.total = self.total
            self._bar.update(amount)
        elif self._due is not None and time.monotonic() >= self._due:
            from tqdm import tqdm

            self._bar = tqdm(desc=self.label, total=self.total, initial=self.done, leave=False)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
