"""The kinds of `Fit.plot`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from dhm.data.frames import suggestion
from dhm.errors import ModelError
from dhm.plots import charts, covariance, effects, maps, quantiles, return_levels, terms

if TYPE_CHECKING:
    from dhm.results.fit import Fit

KINDS: dict[str, Callable[..., Figure]] = {
    "components": terms.components,
    "effects": effects.draw,
    "trace": charts.traces,
    "priors": charts.priors,
    "return_levels": return_levels.draw,
    "qq": quantiles.draw,
    "covariance": covariance.draw,
    "mesh": maps.mesh,
}


def draw(fit: Fit, kind: str, options: dict[str, object]) -> Figure:
    """See `Fit.plot`."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise ModelError(f"There is no plot {kind!r}. {suggestion(kind, list(KINDS))}")
    taken = list(inspect.signature(KINDS[kind]).parameters)[1:]
    for name in options.keys() - taken:
        raise ModelError(
            f"The plot {kind!r} has no option {name!r}. {suggestion(name, taken) if taken else 'It takes none.'}"
        )
    return KINDS[kind](fit, **options)
