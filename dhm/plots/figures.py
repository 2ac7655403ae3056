"""What all of dhm's figures share: colours, panels, labels and legends."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dhm.runtime.jit import Array

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


DARK = "#003F63"


MOST_PANELS, MOST_PARAMETERS = 6, 12


def literal(label: object) -> str:
    """A label that Matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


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


def add_legend(figure: Figure) -> None:
    found = {
        label: handle for axis in figure.axes for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    figure.legend(found.values(), found, loc="outside lower center", ncols=min(len(found), 6), frameon=False)


def stretch_between(south: float, north: float) -> float:
    """How much longer a degree of latitude is than one of longitude, on a map between these latitudes."""
    return float(1 / np.cos(np.radians(np.clip((south + north) / 2, -80, 80))))
