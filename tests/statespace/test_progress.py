import io
import sys

import pytest

from dhm.runtime import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "show", "seconds", "seen"),
    [
        (io.StringIO, None, 5, False),
        (Terminal, None, 5, True),
        (Terminal, None, 0.5, False),
        (Terminal, False, 5, False),
        (io.StringIO, True, 0, True),
    ],
)
def test_a_bar_appears_only_for_long_work_that_someone_is_watching(stream, show, seconds, seen, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    with progress.Progress("Working", 3, show) as bar:
        now[0] += seconds
        bar.advance()
    assert ("Working" in sys.stderr.getvalue()) == seen
