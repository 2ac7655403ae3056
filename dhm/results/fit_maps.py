"""The methods of a `Fit` that map it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, cast

import pandas as pd

from dhm.design.history import History
from dhm.reports.places import Coordinates, raster_rows
from dhm.reports.return_levels import Rate
from dhm.reports.surfaces import TermNames, of_fit
from dhm.support import optional

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dhm.results.fit import Fit


class Maps:
    """A base of `Fit`."""

    _history: History

    @optional
    def map(
        self,
        term: TermNames = None,
        *,
        time: Hashable = None,
        size: int = 100,
        rows: pd.DataFrame | str | None = None,
        covariates: Mapping[str, object] | None = None,
        coords: Coordinates = None,
        return_period: float | None = None,
        rate: Rate = None,
        interval: float = 0.9,
    ) -> Figure:
        """A map beside one of its uncertainty: by default, of `predict(raster(), noise=False)`.

        Parameters
        ----------
        term : str or list of str, optional
            Map this instead, on the model's scale. A term with `by` gives its states at the stations or cells, and a
            `VAR` named "var" also has "var.own" and "var.growth". A list gives the terms' sum at the map's rows, as
            does a shared or seasonal term: ["trend", "mean"] is a lattice recipe's whole mean. "seasonal.amplitude"
            and "seasonal.phase" describe the first harmonic of the regressions on `dhm.fourier` that are named
            "seasonal" or "seasonal[...]". The phase is when it peaks: for monthly data the month, with January as 1,
            and otherwise in periods after the first.
        time, size, covariates : optional
            As for `raster`.
        rows : DataFrame or "stations", optional
            In place of the raster: other places with their covariates, or the fit's own series with theirs, which is
            the default for a model with no coordinates.
        coords : pair of str or DataFrame, optional
            For a model with no coordinates, such as an `MRF` on a neighbour list: two columns of the rows, or a frame
            with the areas' labels and then their x and y.
        return_period, rate : optional
            Map the `return_level`: its median, and the width of its `interval`.
        interval : float
        """
        from dhm.plots.maps import draw

        return draw(
            of_fit(cast("Fit", self), term, time, size, rows, covariates, coords, return_period, rate, interval)
        )

    @optional
    def map_frame(
        self,
        term: TermNames = None,
        *,
        time: Hashable = None,
        size: int = 100,
        rows: pd.DataFrame | str | None = None,
        covariates: Mapping[str, object] | None = None,
        coords: Coordinates = None,
        return_period: float | None = None,
        rate: Rate = None,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """The numbers that `map` draws: each place's keys and coordinates, then `mean, sd, lower, upper`."""
        surface = of_fit(cast("Fit", self), term, time, size, rows, covariates, coords, return_period, rate, interval)
        return surface.to_frame()

    @optional
    def raster(
        self, *, time: Hashable = None, size: int = 100, covariates: Mapping[str, object] | None = None
    ) -> pd.DataFrame:
        """Rows that cover the fit's region in one period, for `predict`, `return_level` or `map`.

        Parameters
        ----------
        time : optional
            By default, the last period.
        size : int
            The points along each side of the box around the stations. Under an `SPDE`, only those inside the stations'
            hull are kept. A model on a `Grid` has its cells instead.
        covariates : mapping, optional
            One value for each of some other columns, as in {"elevation": 1500}.
        """
        return raster_rows(self._history, time, size, covariates)
