"""What each section of a report says and draws."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dhm.cli.report.markup import Markup, amount, joined, label, picture, sentence, table, tag
from dhm.cli.report.outlook import INTERVAL, Line, Outlook
from dhm.columns import Occasions
from dhm.data.frames import shown
from dhm.errors import ModelError
from dhm.plots import contributions, effects, fans
from dhm.plots.figures import add_legend, fit_labels, new_panels
from dhm.plots.panels import series_name, unit_of_time
from dhm.results.fit import Fit

MOST_SURPRISES, MOST_EFFECTS, MOST_PARTS, MOST_COLOURS, WATCHED = 15, 8, 12, 8, 8
# The values that an ensemble learns again in a few seconds, and the fewest series to which that may cut it.
MOST_REPLAYED, LEAST_WATCHED = 400_000, 100
WIDE, HALF = (10.0, 3.1), (5.3, 2.8)
_RANGE = f"{INTERVAL:.0%} range"


def aside(*parts: object) -> Markup:
    """A note on how to read something, or on why it is not there."""
    return tag("p", *parts, kind="aside")


def periods_of(fit: Fit, count: int) -> str:
    """Such as "28 days"."""
    return f"{count:,} {unit_of_time(fit._history.schema.calendar.days or np.nan) or 'period'}{'s' * (count != 1)}"


def _range(mean: float, lower: float, upper: float) -> str:
    size = max(abs(mean), abs(upper - lower) / 10)
    return f"{amount(lower, size)} to {amount(upper, size)}"


def _finished(figure: Figure, description: str) -> Markup:
    fit_labels(figure)
    add_legend(figure)
    return picture(figure, description)


def _fan(line: Line, size: tuple[float, float]) -> Markup:
    (figure, (axis,)), forecast = new_panels(1, 1, size), line.forecast
    since = fans.first_shown(forecast, None)
    # In a large panel some series is missing from nearly every period, which would leave the total with no past.
    if forecast._sums is not None and fans.past_of(forecast, line.rows, since).isna().any():
        past = fans.past_of(forecast, line.rows, since, whole=False)
        when = forecast._schema.calendar.axis(past.index.to_numpy())
        axis.plot(when, past.to_numpy(), color="0.55", lw=1, ls="--", label="observed, with some series missing")
    fans.paint_fan(axis, forecast, line.rows, line.quantiles, since)
    return _finished(figure, f"The forecast of {line.response}: {line.name}")


def _stack(line: Line, size: tuple[float, float], colours: dict[str, str]) -> Markup:
    (figure, (axis,)), parts = new_panels(1, 1, size), dict(line.parts)
    contributions.paint_parts(axis, line.forecast, line.rows, parts.pop("level"), parts, colours)
    return _finished(figure, f"The components of {line.response}: {line.name}")


def _colours(outlook: Outlook) -> dict[str, str]:
    """A part has the same in every chart."""
    lines = [*outlook.totals, *outlook.largest]
    parts = {name: np.concatenate([line.parts[name] for line in lines]) for name in lines[0].parts if name != "level"}
    ends = np.cumsum([0, *(line.rows.size for line in lines)])
    return contributions.leading(parts, [np.arange(*ends[i : i + 2]) for i in range(len(lines))], MOST_COLOURS)


def _rounded(line: Line) -> list[str]:
    """Its sum over all the steps and that sum's range, without the digits that the range makes meaningless."""
    width = line.summed[2] - line.summed[1]
    sizes = np.nan_to_num(np.minimum(width, np.abs(line.summed)), posinf=0)
    pairs = zip(line.summed, sizes, strict=True)
    values = [round(value, 2 - int(np.log10(size))) if size >= 1000 else value for value, size in pairs]
    return [amount(value, max(abs(line.summed[0]), width / 10)) for value in values]


def headline(fit: Fit, outlook: Outlook, steps: int) -> Markup:
    """The answer, in a sentence for each response."""
    found, scope = [], f" and all {outlook.n_series:,} series" * (outlook.n_series > 1)
    for line in outlook.totals:
        mean, lower, upper = _rounded(line)
        start = f"Over the next {periods_of(fit, steps).removeprefix('1 ')}{scope}, the forecast of "
        end = f". There is a {INTERVAL:.0%} chance that the sum lies between {lower} and {upper}."
        found.append(tag("p", start, label(line.response), " adds up to ", tag("b", mean), end, kind="lead"))
    return joined(*found)


def total(fit: Fit, outlook: Outlook) -> Markup:
    """Its fan, and its numbers."""
    found, name = [], fit._history.schema.calendar.name
    for line in outlook.totals:
        size = float(np.abs(line.means).mean())
        rows = (
            [name(period), amount(mean, size), amount(q[0], size), *(_range(size, *q[j : j + 2]) for j in (3, 1))]
            for period, mean, q in zip(line.forecast._periods[line.rows], line.means, line.quantiles.T, strict=True)
        )
        numbers = table([fit._spec.time, "mean", "median", "80% range", "95% range"], rows, range(1, 5))
        found += [_fan(line, WIDE), tag("details", tag("summary", "The numbers, period by period"), numbers)]
    if fit.slim:
        found.append(aside("This fit is slim: it has not kept its history, so the charts show little or no past."))
    return joined(*found)


def components(fit: Fit, outlook: Outlook) -> Markup:
    """Of the total."""
    if outlook.unexplained:
        return aside("This fit cannot split its forecast into parts. ", sentence(outlook.unexplained))
    if not _colours(outlook):
        return aside("No season, covariate or holiday moves this forecast, so all of it is the level.")
    origin = "zero, since a slim fit has no history to say what is usual"
    origin = origin if fit.slim and fit.method != "ensemble" else "its usual value in each series"
    found = [
        aside(
            "The line is the level: the forecast without seasons, covariates or holidays. Bars above it add, bars "
            "below it take away, and the dot is the result.",
            f" A covariate that is not a flag is measured from {origin}." * bool(fit._spec.covariates),
        )
    ]
    for line in outlook.totals:
        names = sorted(
            (name for name, own in line.parts.items() if own.any()), key=lambda n: -np.abs(line.parts[n]).sum()
        )
        names = ["level", *(name for name in names if name != "level")]
        listed = [(contributions.part_name(line.forecast, name), line.parts[name]) for name in names[:MOST_PARTS]]
        if rest := names[MOST_PARTS:]:
            listed.append((f"{len(rest)} more", np.sum([line.parts[name] for name in rest], axis=0)))
        size = float(np.abs(line.means).mean())
        rows = [
            [name, *(amount(own, size) for own in (part.sum(), part.min(), part.max()))]
            for name, part in [*listed, ("forecast (mean)", line.means)]
        ]
        header = ["part", "in all periods", "least in one", "most in one"]
        found += [_stack(line, WIDE, _colours(outlook)), table(header, rows, range(1, 4))]
    return joined(*found)


def largest(fit: Fit, outlook: Outlook, steps: int) -> Markup:
    """A table of them, and then each one's fan beside its components."""
    lines, several = outlook.largest, len(fit._spec.responses) > 1
    totals = {line.response: line.summed[0] for line in outlook.totals}
    names = [joined(label(line.name), *[", ", label(line.response)] * several) for line in lines]
    signed = any((line.means < 0).any() for line in (*lines, *outlook.totals))
    rows = (
        [name, _rounded(line)[0], " to ".join(_rounded(line)[1:])]
        + [
            f"{line.summed[0] / totals[line.response]:.{1 + (outlook.n_series > 200)}%}"
            if totals[line.response]
            else "–"
        ]
        * (not signed)
        for name, line in zip(names, lines, strict=True)
    )
    header = [", ".join(fit._spec.groupings[0]), f"next {periods_of(fit, steps)}", _RANGE, *["share"] * (not signed)]
    count, colours = len(lines) // len(totals), _colours(outlook)
    which = (
        f"All {count}"
        if count == outlook.n_series
        else f"The{f' {count:,}' * (count > 1)} largest of {outlook.n_series:,}"
    )
    found = [aside(f"{which} series, by the size of the forecast."), table(header, rows, range(1, 4))]
    for name, line in zip(names, lines, strict=True):
        charts = [_fan(line, HALF), _stack(line, HALF, colours)] if colours else [_fan(line, (WIDE[0], 2.4))]
        found += [tag("h3", name), tag("div", *charts, kind="pair")]
    return joined(*found)


def covariates(fit: Fit, outlook: Outlook) -> Markup:
    """Each effect over all the series and, for a single number, by the smallest set of groups."""
    spec, schema, columns = fit._spec, fit._history.schema, effects.effect_columns(fit)
    if fit.method == "ensemble" and outlook.unexplained:
        return aside("This fit cannot give effects, since the members of an Ensemble share no terms.")
    if not columns:
        return aside("The model has no covariates or holidays, so there are no effects to show.")
    # Holidays come last in a model, and should not be the ones to be left out.
    kept = sorted(columns, key=lambda own: not isinstance(own, Occasions))[:MOST_EFFECTS]
    caveat = "A covariate that has moved with something unrecorded takes the credit for that too."
    found = [aside(f"Each dot is an estimate, and its bar a {INTERVAL:.0%} interval. {caveat}")]
    for column in (column for column in columns if column in kept):
        terms = [term for term in spec.terms if column in term.inputs or column == term.times]
        groupings = range(len(spec.groupings)) if fit.method == "ensemble" else (spec.grouping_of(t.by) for t in terms)
        sizes = {
            j: len(schema.groups[j]) for j in groupings if j is not None and set(spec.groupings[j]) <= {*spec.keys}
        }
        sizes = {j: size for j, size in sizes.items() if size > 1}
        try:
            panels = [effects.Intervals.of(fit, column, None, INTERVAL)]
            if sizes and len(panels[0].names) == 1:
                by = list(spec.groupings[min(sizes, key=sizes.__getitem__)])
                panels = [effects.Intervals.of(fit, column, by, INTERVAL, 12).under(panels[0])]
            panel = panels[0]
            # In the chart, a name that runs right to left would reorder the words around it.
            notes = [tag("span", f" ({panel.note})", kind="aside")] * bool(panel.note)
            found.append(tag("h3", label(panel.name), *[", by ", label(panel.by)] * bool(panel.by), *notes))
            found.append(picture(effects.figure_of(panels, titled=False), f"The effect of {panel.name}"))
        except ModelError as error:
            found.append(aside("This fit cannot give the effect of ", label(column), ". ", sentence(str(error))))
    if len(kept) < len(columns):
        found.append(aside(f"{len(columns) - len(kept)} more columns are left out. dhm effects gives any of them."))
    return joined(*found)


def _watched(fit: Fit, outlook: Outlook, most: int | None) -> tuple[Fit, int]:
    """An ensemble learns its history again to look back, so a large one keeps only its largest series for that."""
    n = outlook.n_series
    if most is None:
        most = max(LEAST_WATCHED, MOST_REPLAYED * n // fit._value_count() // LEAST_WATCHED * LEAST_WATCHED)
    if fit.method != "ensemble" or most >= n:
        return fit, n
    return fit.retire(pd.DataFrame(fit._history.schema.group_labels(0, outlook.ranked[most:]))), most


def surprises(fit: Fit, outlook: Outlook, most: int | None) -> Markup:
    """The odds rise with the number of series, so that chance alone does not fill the table."""
    if fit.slim:
        return aside("This fit cannot look for surprises: it is slim, and has not kept its recent values.")
    spec, odds, span = fit._spec, max(100, 10 * outlook.n_series), periods_of(fit, min(WATCHED, fit._history.periods))
    fewer, n = _watched(fit, outlook, most)
    scope = f"Only the {n:,} largest series were checked, which is quicker. --watch {outlook.n_series} checks them all."
    notes = [aside(scope)] * (n < outlook.n_series)
    try:
        found = fewer.monitor(WATCHED, odds)
    except ModelError as error:
        return aside("This fit cannot look for surprises. ", sentence(str(error)))
    if found.empty:
        return joined(
            tag("p", f"Nothing has surprised the model in the last {span}, at odds of {odds:,} to 1."), *notes
        )
    # The keys come first, and one may have been renamed to make way for a result.
    keys = found.iloc[:MOST_SURPRISES, :-5].set_axis(
        [spec.time, *spec.keys, *["response"] * (len(spec.responses) > 1)], axis=1
    )
    names = [*spec.groupings[0], *keys.columns[1 + len(spec.keys) :]]
    rows = (
        [
            *[series_name(spec, names, tuple(keys[name].iloc[i] for name in names))] * bool(names),
            _time(keys.iloc[i, 0]),
            row["verdict"],
            *(amount(row[name], max(abs(row["actual"]), abs(row["expected"]))) for name in ("actual", "expected")),
        ]
        for i, row in enumerate(found.head(MOST_SURPRISES).to_dict("records"))
    )
    header = [*[", ".join(names)] * bool(names), spec.time, "seems to be", "actual", "expected"]
    count = (
        f"The {MOST_SURPRISES} strongest of {len(found):,} surprises" if len(found) > MOST_SURPRISES else "Surprises"
    )
    return joined(
        aside(
            f"{count} in the last {span}, at odds of {odds:,} to 1 against the model. An outlier has passed, a shift "
            "has lasted, and it takes a later value to tell them apart."
        ),
        table(header, rows, range(len(header) - 2, len(header))),
        *notes,
    )


def _time(value: object) -> str:
    return shown(value).strip("'") if isinstance(value, pd.Timestamp) else str(value)
