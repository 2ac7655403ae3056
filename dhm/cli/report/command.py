"""From the arguments of `dhm report` to its page."""

import warnings
from argparse import Namespace

import matplotlib.pyplot as plt

from dhm import __version__
from dhm.cli.answers import read_plan, source
from dhm.cli.jobs import emit, say
from dhm.cli.report import sections
from dhm.cli.report.markup import Markup, joined, label, page, sentence, tag
from dhm.cli.report.outlook import Outlook, completed
from dhm.cli.spelling import in_flags
from dhm.data.hazards import vetted
from dhm.ensemble.auto.plan import usual_horizon
from dhm.errors import DataWarning, ModelError, warn
from dhm.results.fit import Fit

# Checking every one-step error of a longer history would take longer than all the rest.
MOST_CHECKED = 300_000
MOST_SKEW = 1.5


def _checks(fit: Fit) -> tuple[list[str], str]:
    """What the fit's checks on itself have found, and what was not checked."""
    if fit.method == "ensemble":
        return [], "An ensemble has no checks of its own residuals. dhm backtest scores its past forecasts."
    if fit.slim:
        return [], "The model's past errors are not checked, since a slim fit has not kept them."
    if fit._value_count() > MOST_CHECKED:
        return [], "The model's past errors are too many to check here. In Python, fit.diagnostics() checks them."
    try:
        found = fit.diagnostics().to_frame().query("not ok")
    except ModelError as error:
        return [], f"The model's past errors are not checked. {error}"
    return [f"{row.Index}: {row.finding}. {row.advice}" for row in found.itertuples()], ""


def _skewed(outlook: Outlook) -> list[str]:
    """A level that wanders on a log scale makes a mean that few futures reach, and the page leads with means."""
    return [
        f"the mean of {line.response!r} in the last period is {ratio:,.1f} times its median, so a few very high "
        "outcomes account for much of it. Go by the medians, or forecast fewer steps."
        for line in outlook.totals
        if line.quantiles[1, -1] > 0 and (ratio := line.means[-1] / line.quantiles[0, -1]) > MOST_SKEW
    ]


def _listed(lines: list[str]) -> Markup:
    return tag("ul", *(tag("li", sentence(line[0].upper() + line[1:])) for line in lines))


def _page(fit: Fit, outlook: Outlook, steps: int, assumed: list[str], held: list[Warning], watch: int | None) -> str:
    history, name = fit._history, fit._history.schema.calendar.name
    parts = {"Total" if outlook.n_series > 1 else "Forecast": sections.total(fit, outlook)}
    parts["Components"] = sections.components(fit, outlook)
    if outlook.largest:
        parts["Largest series"] = sections.largest(fit, outlook, steps)
    parts["Effects"] = sections.covariates(fit, outlook)
    parts["Recent surprises"] = sections.surprises(fit, outlook, watch)
    (failed, unchecked), about = _checks(fit), fit._overview()[0]
    own = [line.removeprefix("warning: ") for line in about if line.startswith("warning: ")]
    doubts = list(dict.fromkeys([*map(in_flags, held), *_skewed(outlook), *failed]))
    doubts += [line for line in own if not any(line in other for other in doubts)]
    parts["Warnings"] = joined(
        _listed(doubts) if doubts else tag("p", "There are none."), *[sections.aside(unchecked)] * bool(unchecked)
    )
    parts["The model"] = joined(
        _listed([line for line in about if not line.startswith("warning: ")]),
        sections.aside(f"Written by dhm {__version__}."),
    )
    anchors, cautions = {title: title.lower().replace(" ", "-") for title in parts}, []
    if assumed:
        cautions += ["No plan was given for ", *_names(assumed), ", so each series keeps its typical recent value. "]
    if doubts:
        count = f"{len(doubts)} warning{'s' * (len(doubts) > 1)}"
        cautions += ["Read the ", tag("a", count, href="#warnings"), " before you rely on these numbers."]
    span = " to ".join(dict.fromkeys((name(history.last + 1), name(history.last + steps))))
    return page(
        f"Forecast of {', '.join(fit._spec.responses)}, {span}",
        tag("h1", "Forecast of ", *_names(list(fit._spec.responses))),
        sections.aside(f"For {span}, from data up to {name(history.last)}."),
        sections.headline(fit, outlook, steps),
        *[tag("p", *cautions, kind="caution")] * bool(cautions),
        tag("nav", *(tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items())),
        *(tag("section", tag("h2", title), part, id=anchors[title]) for title, part in parts.items()),
    )


def _names(names: list[str]) -> list[str]:
    commas = ["", *[", "] * (len(names) - 2), " and "]
    return [part for comma, name in zip(commas, names, strict=False) for part in (comma, label(name))]


def run(given: Namespace) -> None:
    """Warnings go both on the page and to standard error."""
    with vetted(given.strict) as held:
        fit = source(given)
        steps = given.steps or getattr(fit.model, "horizon", None) or usual_horizon(fit._history.schema.calendar)
        future, assumed = completed(fit._history, steps, read_plan(given, fit, given.future))
        if assumed:
            names = ", ".join(map(repr, assumed))
            warn(DataWarning(f"Each series keeps its typical recent value of {names}. Give your plan with --future."))
        outlook = Outlook.of(fit, fit.forecast(steps, future), given.top)
        # The page should not follow the user's own style, and the browser has the glyphs that Matplotlib lacks.
        with plt.style.context("default"), plt.ioff(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            text = _page(fit, outlook, steps, assumed, held, given.watch)
    emit(given, text)
    if given.output is not None:
        say(given, f"wrote {given.output}: {outlook.n_series:,} series, {sections.periods_of(fit, steps)} ahead.")
