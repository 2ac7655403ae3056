"""What a map was asked to show, and the arguments that cannot go together."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import pandas as pd

from dhm.arguments import is_number, tails
from dhm.columns import Column
from dhm.errors import ModelError
from dhm.reports.maps.places import Coordinates, Surfaces
from dhm.reports.return_levels import Rate


class MapRequest(NamedTuple):
    """The arguments of `Fit.map` that decide its numbers."""

    term: Any
    time: Hashable
    size: int
    rows: pd.DataFrame | str | None
    covariates: Surfaces
    within: Any
    coords: Coordinates
    effect: Column | None
    residuals: bool | str
    return_period: float | None
    rate: Rate
    noise: bool
    above: float | None
    interval: float

    def check(self) -> None:
        """Refuse arguments that conflict."""
        tails(self.interval)
        check_threshold(self.above)
        if self.return_period is None and self.rate is not None:
            raise ModelError("rate is for return levels. Give return_period too, or leave it out.")
        if self.return_period is not None and (self.term is not None or pd.api.types.is_list_like(self.return_period)):
            raise ModelError("A map of return levels takes one return_period, and no term.")
        options = ("term", "effect", "residuals", "return_period", "noise", "rows", "covariates", "above")
        given = [name for name in options if getattr(self, name) is not None and getattr(self, name) is not False]
        subjects = [name for name in given if name in options[:5]]
        if len(subjects) > 1:
            raise ModelError(f"{subjects[0]} and {subjects[1]} each choose what is mapped. Give one of them.")
        if subjects == ["residuals"] and len(given) > 1:
            raise ModelError(f"Residuals are known numbers at the fit's own series, so their map takes no {given[1]}.")


def check_threshold(above: object) -> None:
    """Of the argument `above`."""
    if above is not None and not is_number(above):
        raise ModelError(f"above is {above!r}. Give one number, in the units of what is mapped.")


def check_view(above: object, bounds: object, residuals: object = False) -> None:
    """Of the arguments that choose a map's panels."""
    check_threshold(above)
    if not isinstance(bounds, bool):
        raise ModelError(f"bounds is {bounds!r}. Use True or False, with interval= for the probability between them.")
    if bounds and above is not None:
        raise ModelError("above and bounds each choose the panels of a map. Give one of them.")
    if bounds and residuals is not False:
        raise ModelError("Residuals are known numbers, so their map takes no bounds.")
