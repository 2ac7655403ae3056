"""The commands' arguments. Nothing here may import NumPy, pandas or numba."""

import argparse
import difflib
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NoReturn

from dhm import __version__
from dhm.cli.examples import EXAMPLES


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _renaming(text: str) -> tuple[str, str]:
    old, _, new = text.rpartition("=")
    if not (old and new):
        raise argparse.ArgumentTypeError(f"{text!r} is not OLD=NEW")
    return old, new


def _meaning(text: str) -> tuple[str, float]:
    try:
        old, new = _renaming(text)
        return old, float(new)
    except (ValueError, argparse.ArgumentTypeError):
        raise argparse.ArgumentTypeError(f"{text!r} is not TEXT=NUMBER, such as '<1=0.5'") from None


def _hazards(text: str) -> list[str]:
    for name in (name for name in _names(text) if name not in HAZARDS):
        raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(HAZARDS)}.{_nearest(name, HAZARDS)}")
    return _names(text)


def _parts(text: str) -> Any:
    return dict(map(_renaming, _names(text))) if "=" in text else _names(text)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _probability(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a probability between 0 and 1, such as 0.9")


def _levels(text: str) -> list[float]:
    return list(map(_probability, _names(text)))


def _label(text: str) -> tuple[str, str]:
    column, equals, label = text.partition("=")
    if not (column and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not COLUMN=LABEL")
    return column, label


def _count_or_unit(text: str) -> int | str:
    return _count(text) if text.lstrip("-").isdecimal() else text


def _count_or_times(text: str) -> int | list[str]:
    return _count(text) if text.isdecimal() else list(filter(None, _names(text)))


# The options of `dhm.read_table` that take a value: how it is shown, how it is read, and its help.
READING: dict[str, tuple[str, Any, str]] = {
    "date_format": ("FORMAT", str, "a strptime format, or excel, unix, number, week, quarter or financial"),
    "first_year": ("YEAR", int, "the earliest year that two digits can stand for"),
    "frequency": ("KIND", str, "year, quarter, month or day: the rows to keep, where the times mix these"),
    "sum_by": ("FREQ", lambda text: int(text) if text.isdecimal() else text, "add up transactions: h, D, W, MS, ..."),
    "totals": ("keep|LABEL", str, "keep series that are sums of others, or leave one more out; repeat it for more"),
    "time_from": ("COLUMNS", _parts, "the columns that make the time: Date,Time or year=Y,week=W"),
    "missing": ("[COLUMN=]CODE", str, "a code for a missing value; repeat it for more"),
    "read_as": ("TEXT=NUMBER", _meaning, "a number for a text, such as '<1=0.5' or -=0; repeat it for more"),
    "censored": ("COLUMNS", _names, "columns whose <1 or >100 is a bound, kept in COLUMN_lower or COLUMN_upper"),
    "fill_down": ("COLUMNS", _names, "columns whose value is written only on the first of its rows"),
    "rename": ("OLD=NEW", _renaming, "the model's name for one of the file's columns; repeat it for more"),
    "wide": ("NAME", str, "what the headers of a wide table are: a label column, or the time"),
    "value": ("NAME", str, "what its cells are (default: the response)"),
    "wide_columns": ("COLUMNS", _names, "the columns that run across"),
    "labels": ("COLUMNS", _names, "covariates that are categories, though they look like numbers"),
    "numbers": ("COLUMNS", _names, "covariates that must be numbers"),
    "decimal": ("MARK", str, "the decimal mark, . or ,"),
    "separator": ("CHARACTER", str, "one character, tab or whitespace"),
    "encoding": ("NAME", str, "for text that is neither UTF-8, UTF-16 nor cp1252"),
    "sheet": ("SHEET", lambda text: int(text) if text.isdecimal() and len(text) < 4 else text, "a name or number"),
    "header": ("LINE", int, "the line with the names, from 1, or 0 for none"),
    "last_line": ("LINE", int, "the line that the table ends on"),
    "names": ("NAMES", _names, "names for the first columns, in order"),
    "max_mb": ("MB", float, "the largest file to read (default: 256)"),
}
REPEATED = ("missing", "rename", "read_as", "totals")
HAZARDS = ("jump", "cut", "labels")
KERNELS = ("auto", "single", "groups", "families", "fields")
AUTOMATIC = ("response", "time", "series", "groups", "covariates", "holidays", "events", "freq", "stockouts")
STATUSES = ("active", "new", "dormant", "retired")
FITTING = ("method", "seed", "draws", "warmup", "chains")


def _nearest(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(choices), 1, 0.7)
    return f" Did you mean {close[0]}?" if close else ""


class _Parser(argparse.ArgumentParser):
    """It gives one line for a mistake. Flags are never abbreviated, so that a new one cannot break a script."""

    def __init__(self, prog: str, **options: Any) -> None:
        options |= {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
        super().__init__(prog, epilog=EXAMPLES[prog.split()[-1]], **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"dhm: error: {message}{'.' * (message[-1] not in '.?')} See {self.prog} --help.\n")

    def _check_value(self, action: argparse.Action, value: str) -> None:
        if action.choices is not None and value not in action.choices:
            self.error(f"{value!r} is not one of {', '.join(action.choices)}.{_nearest(value, action.choices)}")

    def refuse_unknown(self, words: list[str]) -> None:
        """A misspelt flag is named first, since argparse would report only that the right one is missing."""
        for word in words[: words.index("--")] if "--" in words else words:
            if (flag := word.partition("=")[0]).startswith("--") and flag not in self._option_string_actions:
                self.error(f"there is no option {flag}.{_nearest(flag, self._option_string_actions)}")


def _add_reading(command: _Parser) -> argparse._ArgumentGroup:
    group = command.add_argument_group("reading the file (COLUMNS and NAMES are separated by commas)")
    order = group.add_mutually_exclusive_group()
    order.add_argument("--dayfirst", action="store_const", const=True, help="03/04/2025 is in April")
    order.add_argument("--monthfirst", dest="dayfirst", action="store_const", const=False, help="it is in March")
    for name, (shown, read, text) in READING.items():
        action = "append" if name in REPEATED else "store"
        group.add_argument(f"--{name.replace('_', '-')}", metavar=shown, type=read, action=action, help=text)
    group.add_argument("--read", metavar="TOML", help="take these options from a file's [read] table")
    return group


def _add_fitting(command: _Parser) -> None:
    command.add_argument("model", metavar="MODEL.toml", help="the model, or a recipe")
    command.add_argument("data", metavar="DATA", help="CSV, TSV, gzip, Excel or Parquet; - is standard input")
    group = command.add_argument_group("fitting")
    group.add_argument("--method", choices=("auto", "exact", "map", "laplace", "mcmc", "gibbs"), help="default: auto")
    group.add_argument("--seed", type=int, help="fixes the draws of the fit and of all its updates")
    group.add_argument("--draws", type=_count, help="how many to keep, over all chains (default: 1000)")
    group.add_argument("--warmup", type=int, help="sweeps that each chain spends adapting")
    group.add_argument("--chains", type=_count, help="default: 4")
    _add_reading(command)


def _add_table(command: _Parser) -> None:
    command.add_argument("--interval", type=_probability, default=0.9, help="of lower to upper (default: 0.9)")
    _add_output(command)


def _add_output(command: _Parser) -> None:
    text = "write here instead of to standard output; as Parquet if it ends in .parquet"
    command.add_argument("-o", "--output", metavar="FILE", help=text)


def _add_source(command: _Parser) -> None:
    command.add_argument("fit", metavar="FIT|DATA", help="a saved fit or, with --response and --time, a file of data")
    columns = command.add_argument_group("forecasting a file of data in one step")
    columns.add_argument("--response", metavar="COLUMN", help="what to forecast")
    columns.add_argument("--time", metavar="COLUMN", help="the date or period of each row")
    columns.add_argument("--series", metavar="COLUMNS", type=_names, help="what identifies a series")
    columns.add_argument("--groups", metavar="COLUMNS", type=_names, help="groups of series, such as a region")
    columns.add_argument("--covariates", metavar="COLUMNS", type=_names, help="known in advance; see --future")
    columns.add_argument("--stockouts", metavar="COLUMN", help="1 where stock ran out, so that demand was higher")
    columns.add_argument("--holidays", metavar="COUNTRY", help="a code such as US or DE-BY")
    columns.add_argument("--events", metavar="FILE", help="your own days, past and future: a date and a name for each")
    columns.add_argument("--freq", help="the length of a period, where the times do not settle it")
    command.add_argument("--future", metavar="FILE", help="the covariates in the periods ahead")


def _add_answers(add: Callable[[str, str], _Parser]) -> None:
    command = add("forecast", "write the forecasts of a saved fit, or of a file of data, as CSV or Parquet")
    _add_source(command)
    command.add_argument("--steps", metavar="H", type=_count, required=True, help="how many periods ahead")
    command.add_argument("--baseline", metavar="FILE", help="other covariates: forecast what --future adds to these")
    command.add_argument("--uncensored", action="store_true", help="a Censored family's latent values, such as demand")
    group = command.add_argument_group("sums")
    sums = group.add_mutually_exclusive_group()
    sums.add_argument("--by", metavar="COLUMNS", type=_names, help="add up the series within these columns")
    sums.add_argument("--total", action="store_true", help="add up all the series")
    periods = "add up each run of N periods, or each calendar week (W), month (MS), quarter (QS) or year (YS)"
    group.add_argument("--periods", metavar="N|UNIT", type=_count_or_unit, default=1, help=periods)
    group.add_argument("--cumulative", action="store_true", help="running sums, as for the demand over a lead time")
    group.add_argument("--shares", action="store_true", help="each series' share of the total, or each --by group's")
    group.add_argument("--of", metavar="COLUMNS", type=_names, help="with --shares: of these parents, not of the total")
    group = command.add_argument_group("columns")
    levels = "more columns, such as q0.95"
    group.add_argument("--quantiles", metavar="P,P", type=_levels, action="extend", default=[], help=levels)
    group.add_argument("--components", action="store_true", help="split each mean into level, seasons and effects")
    group.add_argument("--usual", action="store_true", help="with --components: covariates from their means, not zero")
    group.add_argument("--origin", action="store_true", help="a last column with the last period that the fit has seen")
    _add_table(command)
    _add_reading(command)

    command = add("report", "write a forecast and its reasons as one page of HTML")
    _add_source(command)
    command.add_argument("--steps", metavar="H", type=_count, help="how many periods ahead (default: by the frequency)")
    command.add_argument("--top", metavar="N", type=_count, default=6, help="how many series to draw (default: 6)")
    watch = "how many of an ensemble's largest series to check for surprises (default: as many as is quick)"
    command.add_argument("--watch", metavar="N", type=_count, help=watch)
    command.add_argument("-o", "--output", metavar="FILE", help="write here instead of to standard output")
    command.set_defaults(by=None, of=None)
    _add_reading(command)

    command = add("effects", "write how much a covariate or each holiday matters")
    command.add_argument("column", metavar="COLUMN", help="a covariate, or holidays, or events")
    command.add_argument("--by", metavar="COLUMNS", type=_names, help="for each label of these columns")
    command.add_argument("--per", type=float, default=1.0, help="the change in the covariate (default: 1)")
    _add_table(command)

    command = add("series", "list a saved fit's series, with their spans and status")
    command.add_argument("--status", choices=STATUSES, action="append", help="only these; repeat it for more")
    _add_output(command)


def _commands(parser: _Parser) -> dict[str, _Parser]:
    commands: Any = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def add(name: str, text: str) -> _Parser:
        own: _Parser = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        if name in ("update", "retire", "summary", "effects", "series"):
            own.add_argument("fit", metavar="FIT", help="a file from dhm fit or Fit.save")
        if name != "demo":
            own.add_argument("-q", "--quiet", action="store_true", help="show no progress; warnings still appear")
        if name not in ("demo", "compile", "summary", "effects", "series"):
            own.add_argument(
                "--strict", action="store_true", help="stop, and write nothing, on any doubt about the data"
            )
        return own

    slim = {"action": "store_true", "help": "drop the history for good, so that the file does not grow"}
    command = add("fit", "fit a model to a file of data, and save it")
    command.add_argument("-o", "--output", metavar="FIT", required=True, help="where to save the fit")
    command.add_argument("--slim", **slim)  # type: ignore[arg-type]
    _add_fitting(command)

    command = add("update", "take new rows into a saved fit, without refitting")
    command.add_argument("data", metavar="DATA", help="the new rows; - is standard input")
    command.add_argument("-o", "--output", metavar="FIT", help="save here, and leave the old fit as it is")
    late = ("error", "add", "replace", "skip")
    command.add_argument("--late", choices=late, default="error", help="what to do with rows for periods already seen")
    allowed = "go on despite a jump in time, a file that seems cut off, or new labels like known ones"
    command.add_argument("--allow", metavar=",".join(HAZARDS), type=_hazards, action="extend", default=[], help=allowed)
    command.add_argument(
        "--dry-run", action="store_true", help="check the rows and say what would change; save nothing"
    )
    command.add_argument("--again", action="store_true", help="take the rows even if the fit has them all")
    command.add_argument("--no-learn", action="store_true", help="move the states, but leave the draws' weights")
    command.add_argument("--wait", metavar="SECONDS", type=float, help="the longest to wait for another update")
    command.add_argument("--slim", **slim)  # type: ignore[arg-type]
    _add_reading(command).add_argument("--plain", action="store_true", help="without the options that the fit recalls")

    _add_answers(add)

    command = add("retire", "stop forecasting and summing some of a saved fit's series")
    command.add_argument(
        "data", metavar="SERIES", nargs="?", help="a file with the series' columns; - is standard input"
    )
    where = "the series with this label; repeat it for more"
    command.add_argument("--where", metavar="COLUMN=LABEL", type=_label, action="append", default=[], help=where)
    command.add_argument("--dormant", action="store_true", help="those that have long had no value")
    command.add_argument("-o", "--output", metavar="FIT", help="save here, and leave the old fit as it is")
    command.add_argument("--dry-run", action="store_true", help="say how many would be retired; save nothing")
    command.add_argument("--wait", metavar="SECONDS", type=float, help="the longest to wait for another job")
    command.set_defaults(slim=False)
    _add_reading(command)

    command = add("summary", "describe a saved fit and its parameters")
    command.add_argument("--csv", action="store_true", help="only the table, as CSV")
    _add_table(command)

    command = add("backtest", "score forecasts from rolling origins, as CSV")
    command.add_argument("--horizon", metavar="H", type=_count, required=True, help="how many periods ahead")
    command.add_argument("--origins", type=_count_or_times, default=5, help="how many (default: 5), or their times")
    command.add_argument("--step", type=_count, default=1, help="the periods between origins")
    command.add_argument("--by", metavar="COLUMNS", type=_names, action="append", help="also score these sums")
    command.add_argument("--total", action="store_true", help="also score the grand total")
    command.add_argument("--refit", action="store_true", help="fit anew at each origin, instead of updating")
    command.add_argument("--season", type=_count, help="the lag of the seasonal-naive baseline")
    command.add_argument("--quantiles", metavar="P,P", type=_levels, help="the levels of the pinball loss")
    command.add_argument("--versus", metavar="MODEL.toml", action="append", default=[], help="rank it beside others")
    command.add_argument("--score", default="scaled_crps", help="with --versus, the loss (default: %(default)s)")
    command.add_argument("--details", action="store_true", help="every forecast, instead of the average scores")
    _add_table(command)
    _add_fitting(command)

    command = add("demo", "fit, update and forecast the bundled Colorado temperatures")
    command.add_argument("-o", "--output", type=Path, default="dhm-demo.png", help="the chart (default: %(default)s)")

    command = add("compile", "compile the numerical kernels now, as when building a container's image")
    command.add_argument("--only", choices=KERNELS, action="append", help="only this part; repeat it for more")
    return dict(commands.choices)


def _attached(words: list[str]) -> list[str]:
    """With a code such as -=0 or -1e30 joined to its flag, since argparse would take it for another flag."""
    joined: list[str] = []
    for word in words:
        if (
            joined[-1:] in (["--missing"], ["--read-as"])
            and word.startswith("-")
            and not word[1:].lstrip("-")[:1].isalpha()
        ):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _conflicts(given: argparse.Namespace) -> dict[str, object]:
    """Each mistake among flags that are fine one by one, and whether it was made."""
    found: dict[str, object] = {}
    if given.command in ("forecast", "report"):
        automatic = any(getattr(given, name) is not None for name in AUTOMATIC)
        for name in ("response", "time"):
            found[f"to forecast a file of data, give --{name} too"] = automatic and getattr(given, name) is None
        piped = [given.fit, given.future, getattr(given, "baseline", None)].count("-")
        found["only one file can come from standard input"] = piped > 1
    if given.command == "forecast":
        found |= {
            "--baseline is compared with a plan, so give --future too": given.baseline and not given.future,
            "--of names the parents of shares, so give --shares too": given.of and not given.shares,
            "--usual is a way to measure components, so give --components too": given.usual and not given.components,
            "the total's share is always 1, so give --shares with --by, or alone": given.shares and given.total,
            "a scenario is a difference, so --baseline has no --shares": given.shares and given.baseline,
            "shares have no --components": given.shares and given.components,
            "--components splits only the mean, so it has no --quantiles": given.components and given.quantiles,
        }
        if isinstance(given.periods, int) and (over := given.steps % given.periods):
            whole = given.steps + given.periods - over
            found[f"the last run of {given.periods} periods would be short, so give --steps {whole}"] = True
    if given.command == "retire":
        picked = given.where or given.dormant
        found["say which series to retire, with a file, --where or --dormant"] = given.data is None and not picked
        found["give either a file of series, or --where and --dormant"] = given.data is not None and picked
    return found


def parse(arguments: list[str] | None) -> argparse.Namespace:
    """The arguments, or else `SystemExit` after help or a message."""
    words = _attached(sys.argv[1:] if arguments is None else list(map(os.fspath, arguments)))
    parser = _Parser("dhm", description="Forecast many related series at once with dynamic hierarchical models.")
    parser.add_argument("--version", action="version", version=f"dhm {__version__}")
    commands = _commands(parser)
    if not words:
        parser.exit(2, parser.format_help())
    if words[0] in commands:
        commands[words[0]].refuse_unknown(words)
    else:
        parser.refuse_unknown(words[:1])
    given = parser.parse_args(words)
    given.also_read = []  # files that the inputs name, which the output must not overwrite either
    for mistake in (mistake for mistake, made in _conflicts(given).items() if made):
        commands[given.command].error(mistake)
    if given.command == "demo":
        chart = given.output
        if chart.suffix.lower() not in (".png", ".pdf", ".svg"):
            commands["demo"].error(f"the chart's name must end in .png, .pdf or .svg, and {chart} does not")
        if chart.is_dir() or not os.access(chart.parent, os.W_OK):
            commands["demo"].error(f"cannot write {chart}. Choose another place with --output")
    return given
