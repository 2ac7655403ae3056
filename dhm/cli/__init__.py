"""The `dhm` command. Until the arguments are parsed it imports only the standard library, so help is instant.

`main` is here, `arguments.py` has the flags, and `commands.py` what each command does. Those that only ask a fit
are in `answers.py` and `report/`.
"""

import signal
import sys
import warnings
from argparse import Namespace
from contextlib import suppress
from typing import NoReturn

from dhm.cli.arguments import parse
from dhm.cli.spelling import in_flags
from dhm.cli.streams import abandon, tell
from dhm.errors import DataError, ModelError

# By the shells' convention, 128 and the number of the signal.
INTERRUPTED, BROKEN_PIPE = 130, 141


def _stop(message: str, status: int = 1) -> NoReturn:
    tell(message)
    raise SystemExit(status)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    tell(f"warning: {in_flags(message)}")


def _run(given: Namespace, own_process: bool) -> None:
    """Once a fit is saved the command has succeeded, and nothing that happens later may say otherwise."""
    from dhm.cli.commands import COMMANDS

    given.saved = False
    try:
        with warnings.catch_warnings(action="default", category=UserWarning):
            warnings.showwarning = _show_warning
            COMMANDS[given.command](given)
        if sys.stdout is not None:
            sys.stdout.flush()
    except (Exception, KeyboardInterrupt) as error:
        if not given.saved:
            raise
        abandon(sys.stdout)
        tell(f"warning: the fit is saved, though the command then failed: {str(error) or type(error).__name__}")
    if given.saved and own_process:
        with suppress(ValueError):  # only the main thread may
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, signal.SIG_IGN)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A mistake prints one message to standard error, and raises `SystemExit` with a status above 0.

    Parameters
    ----------
    arguments : list of str, optional
        By default, those of the process.

    Examples
    --------
    >>> data = pd.DataFrame({"year": [2021, 2022, 2023, 2024], "y": [9.0, 11.0, 10.0, 12.0]})
    >>> model = dhm.Model("y", [dhm.Level(sd=0.5)], time="year", family=dhm.families.Gaussian(sd=1))
    >>> model.fit(data).save("y.dhm")
    >>> dhm.cli.main(["forecast", "y.dhm", "--steps", "2", "-o", "ahead.csv"])
    >>> pd.read_csv("ahead.csv")["year"].tolist()
    [2025, 2026]
    """
    try:
        _run(parse(arguments), arguments is None)
    except (DataError, ModelError, ImportError) as error:
        _stop(f"error: {in_flags(error)}")
    except KeyboardInterrupt:
        _stop("interrupted.", INTERRUPTED)
    except BrokenPipeError:
        abandon(sys.stdout)
        _stop("the output was closed before all of it was written.", BROKEN_PIPE)
    except OSError as error:
        abandon(sys.stdout)
        _stop(f"error: {f'{error.filename}: ' if error.filename else ''}{str(error.strerror or error).rstrip('.')}.")
    except MemoryError:
        _stop("error: out of memory. Use fewer rows, or lower DHM_MEMORY_GB to be told which step is too large.")
    finally:
        abandon(sys.stderr)
