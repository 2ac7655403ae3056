"""What each command does. Results go to standard output, and everything else to standard error."""

import os
import sys
from argparse import Namespace
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from dhm.cli.arguments import READING
from dhm.cli.inputs import read_job, read_rows, reading_options
from dhm.cli.streams import tell
from dhm.data.files import write_table
from dhm.data.files.options import HABITS
from dhm.data.files.origin import origin_of
from dhm.data.hazards import vetted
from dhm.errors import DataError
from dhm.models import auto
from dhm.results import backtest as backtests
from dhm.results.fit import Fit
from dhm.spec import ModelSpec
from dhm.storage import load, locked
from dhm.storage.format.disk import replacing, writable
from dhm.storage.protection import protected_update, vetted_rows


def _say(given: Namespace, text: str) -> None:
    if not given.quiet:
        tell(text)


def _opened(given: Namespace) -> Fit:
    try:
        return load(given.fit)._with(progress=False if given.quiet else None)
    except DataError as error:
        if given.command == "forecast" and "not a saved fit" in str(error):
            raise DataError(f"{error} To forecast a file of data, give --response and --time.") from None
        raise


def _state(fit: Fit) -> str:
    history = fit._history
    return (
        f"{len(history.schema.groups[0]):,} series up to {history.schema.calendar.name(history.last)}, by {fit.method}"
    )


def _identity(path: str) -> tuple[int, int] | None:
    with suppress(OSError):
        return (found := os.stat(path)).st_ino, found.st_mtime_ns
    return None


def _save(given: Namespace, fit: Fit, path: str, **settings: object) -> None:
    before = _identity(path)
    try:
        fit._with(progress=None, **settings).save(path, slim=given.slim)
    finally:
        # An interrupt may come just after the new file has taken the old one's place.
        given.saved = _identity(path) != before
    _say(given, f"saved {path}: {_state(fit)}.")


def _read(
    given: Namespace, path: str, model: Any, options: dict[str, Any], settled: Collection[str] = ()
) -> pd.DataFrame:
    with vetted(given.strict, settled):
        rows = read_rows(path, model, options)
    for what in origin_of(rows).left_out:
        _say(given, f"{path}: left out {what}.")
    return rows


def _recall(rows: pd.DataFrame, options: dict[str, Any]) -> dict[str, Any]:
    """The options that were given and those that were inferred, less any that hold only for this one file."""
    return {
        name: value for name, value in (options | origin_of(rows)).items() if name not in ("last_line", "first_year")
    }


def _check_output(given: Namespace, *inputs: str | None) -> None:
    """Before any long work."""
    if given.output is not None and writable(given.output).exists():
        for path in filter(None, (*inputs, getattr(given, "read", None))):
            if os.path.exists(path) and os.path.samefile(path, given.output):
                raise DataError(f"The output would overwrite {path}, which is an input. Give -o another name.")


def _emit(given: Namespace, text: str) -> None:
    """As UTF-8 with line feeds, whatever the locale."""
    data = memoryview(text.encode(errors="backslashreplace"))
    if given.output is not None:
        with replacing(given.output) as file:
            file.write(data)
    elif not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(text)
    else:
        while data:  # an unbuffered stream may take only a part
            data = data[sys.stdout.buffer.write(data) :]


@contextmanager
def _turn(given: Namespace, path: str, wait: float | None = None) -> Iterator[None]:
    """Hold a fit's lock, and say so if that means waiting."""
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(path, 0))
        except TimeoutError:
            _say(given, f"waiting for another job to finish with {path}.")
            stack.enter_context(locked(path, wait))
        yield


def fit(given: Namespace) -> None:
    """`dhm fit`."""
    job = read_job(given)
    _check_output(given, given.model, given.data)
    rows = _read(given, given.data, job.model, job.reading)
    with vetted_rows(rows, given.strict):
        found = job.model.fit(rows, **job.fitting)
    with _turn(given, given.output):
        _save(given, found, given.output, reading=_recall(rows, job.reading))


def _new_rows(given: Namespace, old: Fit) -> pd.DataFrame:
    old = old._with(reading={}) if given.plain else old
    # The reader takes the habits from the fit, for what the file leaves in doubt.
    recalled = {name: value for name, value in old._settings.reading.items() if name not in HABITS}
    try:
        return _read(given, given.data, old, reading_options(given, recalled), ["cut"])
    except DataError as error:
        if not recalled or "strict=True" in str(error):
            raise
        hint = f"The fit recalls the options {', '.join(recalled)} from its first file. --plain leaves them out."
        raise DataError(f"{error} {hint}") from None


def update(given: Namespace) -> None:
    """`dhm update`."""
    _check_output(given, given.data)
    path = given.output or given.fit
    with nullcontext() if given.dry_run else _turn(given, path, given.wait):
        old = _opened(given)
        options = {"again": given.again, "allow": given.allow, "strict": given.strict}
        new = protected_update(old, _new_rows(given, old), given.late, learn=not given.no_learn, **options)
        if new is old:
            _say(given, f"{given.data} has no new periods for {given.fit}, which has {_state(old)}.")
        if given.dry_run:
            _emit(Namespace(output=None), f"Dry run: {given.fit} has {_state(old)}, and would have {_state(new)}.\n")
        elif new is not old or given.output is not None or given.slim > old.slim:
            _save(given, new, path)


def _summed_by(spec: ModelSpec, by: list[str]) -> list[str]:
    """The columns of a --by that a file must have. Several responses make a column "response" of their own."""
    return [name for name in by if name != spec.time and not (name == "response" and len(spec.responses) > 1)]


def _for_future(given: Namespace) -> Namespace:
    """In the one-step command, the flags for reading describe the data, and not this file."""
    return given if given.response is None else Namespace(**vars(given) | dict.fromkeys((*READING, "read")))


def _future(given: Namespace, saved: Fit) -> pd.DataFrame | None:
    if given.future is None:
        return None
    # Its layout is not that of the history, but it writes its dates and numbers the same way.
    spec, options = saved._spec, reading_options(_for_future(given), {})
    optional, sums = [*spec.responses, *spec.keys, *spec.covariates], _summed_by(spec, given.by or [])
    return _read(given, given.future, saved, options | {"optional": optional, "columns": sums})


def _automatic(given: Namespace) -> Fit:
    """`models.auto`, fitted to the file. What is summed over is also a group to borrow from."""
    known = [given.time, *(given.series or ())]
    groups = list(dict.fromkeys([*(given.groups or ()), *(name for name in given.by or () if name not in known)]))
    freq = int(given.freq) if given.freq and given.freq.isdecimal() else given.freq
    columns = {"series": given.series, "groups": groups, "covariates": given.covariates or (), "freq": freq}
    model = auto(given.response, time=given.time, holidays=given.holidays, horizon=given.steps, **columns)
    options = reading_options(given, {})
    rows = _read(given, given.fit, model, options)
    with vetted_rows(rows, given.strict):
        found = model.fit(rows, seed=0)._with(reading=_recall(rows, options))
    for line in found._overview()[0]:
        _say(given, line)
    return found


def forecast(given: Namespace) -> None:
    """`dhm forecast`."""
    _check_output(given, given.fit, given.future)
    saved = _opened(given) if given.response is None else _automatic(given)
    future = _future(given, saved)
    with vetted(given.strict):
        found = saved.forecast(given.steps, future)
        found = found.aggregate(given.by) if given.by or given.total else found
        frame = found.to_frame(given.interval)
    # A fit made in Python gives times back as they were spelt.
    times = replace(saved._history.schema.calendar, style=None).times(found._periods)
    if saved._settings.reading.get("date_format") == "financial" and times.dtype.kind == "i":
        times = times.map(lambda year: f"{year}-{(year + 1) % 100:02}")
    frame[frame.columns[0]] = times
    _emit(given, write_table(frame))


def summary(given: Namespace) -> None:
    """`dhm summary`."""
    _check_output(given, given.fit)
    saved = _opened(given)
    table = saved.summary(given.interval)
    if given.csv:
        _emit(given, write_table(table.rename_axis("parameter")))
    else:
        _emit(given, "\n".join([*saved._overview()[0], "", table.to_string(float_format="{:.4g}".format), ""]))


def backtest(given: Namespace) -> None:
    """`dhm backtest`."""
    job, levels = read_job(given), given.by or []
    _check_output(given, given.model, given.data)
    sums = [name for by in levels for name in _summed_by(ModelSpec.of(job.model), by)]
    rows = _read(given, given.data, job.model, job.reading | {"columns": sums})
    with vetted_rows(rows, given.strict):
        scores = backtests.backtest(
            job.model,
            rows,
            levels=[*levels, *[None] * given.total],
            **{name: getattr(given, name) for name in ("horizon", "origins", "step", "refit", "season", "interval")},
            **job.fitting,
        )
    _emit(given, write_table(scores if given.details else scores.summary()))


def demo(given: Namespace) -> None:
    """`dhm demo`."""
    from dhm.demo import run

    run(given.output)
