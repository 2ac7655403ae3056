"""What all of dhm's figures share: colours, panels, labels and legends."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from dhm.runtime.jit import Array

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


DARK = "#003F63"


MOST_PANELS, MOST_PARAMETERS = 6, 12
_MOST_LINES, _LINE_INCHES = 3, 0.17


def literal(label: object) -> str:
    """A label that Matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def shortened(text: str, letters: int) -> str:
    """On one line, and without its middle if it is too long, as names differ at the ends."""
    text = " ".join(text.split())
    return text if len(text) <= letters else f"{text[: letters // 2]}…{text[letters // 2 + 1 - letters :]}"


def new_panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure, axes = plt.subplots(
        rows, columns, figsize=(size[0] * columns, size[1] * rows + 0.4), layout="constrained", squeeze=False
    )
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    for axis in axes.flat[count:]:
        axis.remove()
    return figure, list(axes.flat[:count])


def label_time(axis: Axes, name: str, times: Array) -> None:
    axis.set_xlabel(literal(name))
    if times.dtype.kind == "M":
        axis.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        axis.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))


class _Amounts(ticker.ScalarFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.fix_minus(f"{x:,.0f}") if self._plain() else super().__call__(x, pos)

    def get_offset(self) -> str:
        return "" if self._plain() else super().get_offset()

    def _plain(self) -> bool:
        ticks = np.asarray(self.axis.get_majorticklocs())  # type: ignore[union-attr]
        return bool(ticks.size and 1e4 <= np.abs(ticks).max() < 1e12 and not (ticks % 1).any())


def label_amounts(axis: Axes) -> None:
    """Write large amounts out in full, since a factor of 1e6 in a corner is easily missed."""
    axis.yaxis.set_major_formatter(_Amounts(useOffset=False))


def label_weekdays(axis: Axes) -> None:
    """Name each day of a week or two, with the date under each Monday."""

    def name(at: float, _: object) -> str:
        day = dates.num2date(at)
        return f"{day:%a}" + f"\n{day:%Y-%m-%d}" * (day.weekday() == 0)

    axis.xaxis.set_major_locator(dates.DayLocator())
    axis.xaxis.set_major_formatter(ticker.FuncFormatter(name))
    axis.tick_params(axis="x", labelsize=8)


def _inches(text: str, font: FontProperties) -> float:
    widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in text.split("\n"))
    # Hinting widens text on a screen.
    return 1.05 * max(widths) / 72


def _fitted(label: Text, inches: float, most_lines: int) -> str:
    """A label's text, wrapped to a width. If it is still too long it loses its middle, as names differ at the ends."""
    text, font = label.get_text().replace(r"\$", "$"), label.get_fontproperties()
    if (whole := _inches(text, font)) <= inches:
        return label.get_text()
    for letters in range(max(int(len(text) * inches / whole), 4), 3, -1):
        lines = textwrap.wrap(text, letters)
        if len(lines) > most_lines:
            kept = (letters - 1) // 2 if most_lines == 1 else 0
            lines = [*lines[: most_lines - 1], f"{text[:kept]}…{text[kept + 1 - letters :]}"]
        if _inches(found := "\n".join(lines), font) <= inches:
            break
    return literal(found)


def _fit_left_side(axis: Axes, width: float, height: float) -> float:
    """Fit a panel's vertical labels and named ticks. Returns about how many inches they take from its width."""
    for each in (axis, *axis.child_axes):  # a map's colour bar is its child
        each.set_ylabel(_fitted(each.yaxis.label, height - 0.5, _MOST_LINES))
    taken = 0.55
    if isinstance(axis.yaxis.get_major_locator(), ticker.FixedLocator) and (ticks := axis.get_yticklabels()):
        lines = int(np.clip((height - 0.8) / len(ticks) / _LINE_INCHES, 1, _MOST_LINES))
        axis.set_yticks(axis.get_yticks(), names := [_fitted(tick, 0.4 * width, lines) for tick in ticks])
        taken = _inches("\n".join(names), ticks[0].get_fontproperties())
    return taken + 0.3 + _LINE_INCHES * len(axis.get_ylabel().splitlines())


def fit_labels(figure: Figure) -> None:
    """Keep each title and label within its panel. The layout makes room only across a label, not along it."""
    places: list[Any] = [axis.get_subplotspec() for axis in figure.axes]
    rows, columns = places[0].get_geometry()[:2]
    width, height = figure.get_figwidth() / columns, figure.get_figheight() / rows
    margins = np.zeros(columns)
    for axis, place in zip(figure.axes, places, strict=True):
        margins[place.colspan.start] = max(margins[place.colspan.start], _fit_left_side(axis, width, height))
    for axis in figure.axes:
        # Matplotlib has no public name for the title on the left. It makes all panels equally wide.
        for label in (*(each for each in axis.get_children() if isinstance(each, Text)), axis.xaxis.label):
            label.set_text(_fitted(label, width - margins.mean(), _MOST_LINES))


def add_legend(figure: Figure) -> None:
    """One legend under all the panels, in as few rows as the figure's width allows."""
    found = {
        label: handle for axis in figure.axes for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    style: dict[str, Any] = {"frameon": False, "handlelength": 1.4, "handletextpad": 0.5, "columnspacing": 1.2}
    for columns in sorted({-(-len(found) // rows) for rows in range(1, len(found) + 1)}, reverse=True):
        legend = figure.legend(found.values(), found, loc="outside lower center", ncols=columns, **style)
        if columns == 1 or legend.get_window_extent().width <= 0.97 * figure.bbox.width:
            break
        legend.remove()


def stretch_between(south: float, north: float) -> float:
    """How much longer a degree of latitude is than one of longitude, on a map between these latitudes."""
    return float(1 / np.cos(np.radians(np.clip((south + north) / 2, -80, 80))))
