"""The commands that make or change a fit, and the list of all. Only results go to standard output."""

from argparse import Namespace
from contextlib import nullcontext

import pandas as pd

from dhm.cli.answers import effects, forecast, series, summary
from dhm.cli.inputs import read_job, reading_options
from dhm.cli.jobs import (
    check_output,
    emit,
    emit_table,
    live_count,
    opened,
    read,
    recall,
    save,
    say,
    state_of,
    summed_by,
    turn,
)
from dhm.cli.streams import tell
from dhm.data.files.options import HABITS
from dhm.data.frames import suggestion
from dhm.data.hazards import vetted
from dhm.errors import DataError, ModelError, held_warnings
from dhm.results import backtest as backtests
from dhm.results.fit import Fit
from dhm.spec import ModelSpec
from dhm.storage.protection import protected_update, vetted_rows


def fit(given: Namespace) -> None:
    """`dhm fit`."""
    job = read_job(given)
    check_output(given, given.model, given.data)
    rows = read(given, given.data, job.model, job.reading)
    with vetted_rows(rows, given.strict):
        found = job.model.fit(rows, **job.fitting)
    with turn(given, given.output):
        save(given, found, given.output, reading=recall(rows, job.reading))


def _new_rows(given: Namespace, old: Fit) -> pd.DataFrame:
    old = old._with(reading={}) if given.plain else old
    # The reader takes the habits from the fit, for what the file leaves in doubt.
    recalled = {name: value for name, value in old._settings.reading.items() if name not in HABITS}
    try:
        return read(given, given.data, old, reading_options(given, recalled), ["cut"])
    except DataError as error:
        if not recalled or "strict=True" in str(error):
            raise
        hint = f"The fit recalls the options {', '.join(recalled)} from its first file. --plain leaves them out."
        raise DataError(f"{error} {hint}") from None


def update(given: Namespace) -> None:
    """`dhm update`."""
    check_output(given, given.data)
    path = given.output or given.fit
    with nullcontext() if given.dry_run else turn(given, path, given.wait):
        old = opened(given)
        options = {"again": given.again, "allow": given.allow, "strict": given.strict}
        new = protected_update(old, _new_rows(given, old), given.late, learn=not given.no_learn, **options)
        if new is old:
            say(given, f"{given.data} has no new periods for {given.fit}, which has {state_of(old)}.")
        if given.dry_run:
            emit(Namespace(output=None), f"Dry run: {given.fit} has {state_of(old)}, and would have {state_of(new)}.\n")
        elif new is not old or given.output is not None or given.slim > old.slim:
            save(given, new, path)


def _to_retire(given: Namespace, old: Fit) -> pd.DataFrame:
    """The rows of the file, or else those of `Fit.series` that the flags pick."""
    spec, listed = old._spec, old.series()
    if not (columns := spec.groupings[0]):
        raise ModelError("The model has no series columns, so there is no series to retire.")
    if given.data is not None:
        others = [name for name in (spec.time, *spec.responses, *spec.keys, *spec.covariates) if name not in columns]
        return read(given, given.data, old, reading_options(given, {}) | {"optional": others})[list(columns)]
    keys = listed.iloc[:, : len(columns)].set_axis(columns, axis=1)
    chosen = listed["status"].eq("dormant") | (not given.dormant)
    for name in dict(given.where):
        if name not in columns:
            raise DataError(
                f"--where has {name!r}, which is no column of the series. {suggestion(name, list(columns))}"
            )
        known, wanted = keys[name].astype(str), [label for column, label in given.where if column == name]
        for label in (label for label in wanted if not known.eq(label).any()):
            raise DataError(f"The fit has no {name} {label!r}. dhm series lists those that it has.")
        chosen &= known.isin(wanted)
    if not (given.dormant or chosen.any()):
        raise DataError("No series has all the labels in --where. dhm series lists those that the fit has.")
    return keys[chosen]


def retire(given: Namespace) -> None:
    """`dhm retire`."""
    check_output(given, given.data)
    path = given.output or given.fit
    with nullcontext() if given.dry_run else turn(given, path, given.wait):
        old = opened(given)
        with vetted(given.strict):
            new = old.retire(_to_retire(given, old))
        count = live_count(old) - live_count(new)
        if given.dry_run:
            emit(Namespace(output=None), f"Dry run: {given.fit} has {state_of(old)}, and would retire {count:,}.\n")
        elif count or given.output is not None:
            save(given, new, path)
            say(given, f"retired {count:,} series.")
        else:
            say(given, f"there is no series to retire, so {given.fit} is as it was.")


def backtest(given: Namespace) -> None:
    """`dhm backtest`."""
    job, levels = read_job(given), given.by or []
    models = {given.model: job.model} | {path: read_job(given, path).model for path in given.versus}
    check_output(given, *models, given.data)
    sums = [name for by in levels for name in summed_by(ModelSpec.of(job.model), by)]
    rows = read(given, given.data, job.model, job.reading | {"columns": sums})
    for spec in map(ModelSpec.of, models.values()):
        if lacking := [name for name in (*spec.keys, *spec.covariates) if name not in rows]:
            with held_warnings():  # the first reading has raised them
                rows[lacking] = read(given, given.data, spec.model, job.reading)[lacking]
    names = ("horizon", "origins", "step", "refit", "season", "interval", "quantiles")
    with vetted_rows(rows, given.strict):
        scores = backtests.backtest(
            models if given.versus else job.model,
            rows,
            levels=[*levels, *[None] * given.total],
            **{name: getattr(given, name) for name in names},
            **job.fitting,
        )
    emit_table(given, scores if given.details else scores.compare(given.score) if given.versus else scores.summary())


def demo(given: Namespace) -> None:
    """`dhm demo`."""
    from dhm.demo import run

    run(given.output)


def compile_kernels(given: Namespace) -> None:
    """`dhm compile`."""
    from dhm import compiling

    for name in given.only or compiling.PARTS:
        compiling.run(name)
        if not given.quiet:
            tell(f"compiled: {name}")


def report(given: Namespace) -> None:
    """`dhm report`. No other command should wait for Matplotlib to load."""
    from dhm.cli.report.command import run

    run(given)


COMMANDS = {
    command.__name__: command
    for command in (fit, update, retire, backtest, demo, report, forecast, effects, series, summary)
} | {"compile": compile_kernels}
