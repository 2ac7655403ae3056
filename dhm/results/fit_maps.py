"""The methods of a `Fit` that map it."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, cast

import pandas as pd

from dhm.boundary.calls import Framed
from dhm.columns import Column
from dhm.design.history import History
from dhm.reports.maps.places import Coordinates, Surfaces, outline_of, raster_rows
from dhm.reports.maps.request import MapRequest, check_view
from dhm.reports.maps.surfaces import TermNames, of_fit
from dhm.reports.return_levels import Rate
from dhm.support import optional

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dhm.results.fit import Fit


class Maps(Framed):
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
        covariates: Surfaces = None,
        within: object = None,
        coords: Coordinates = None,
        effect: Column | None = None,
        residuals: bool | str = False,
        return_period: float | None = None,
        rate: Rate = None,
        noise: bool = False,
        above: float | None = None,
        bounds: bool = False,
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
        time, size, covariates, within : optional
            As for `raster`. `within` also clips a map of other rows.
        rows : DataFrame or "stations", optional
            In place of the raster: other places with their covariates, or the fit's own series with theirs, which is
            the default for a model with no coordinates.
        coords : pair of str or DataFrame, optional
            For a model with no coordinates, such as an `MRF` on a neighbour list: two columns of the rows, or a frame
            with the areas' labels and then their x and y.
        effect : str or derived column, optional
            Map this covariate's whole coefficient on the model's scale: the shared part and any field's, kriged.
        residuals : bool or {"fitted", "one_step", "left_out"}
            Map each series' mean and root mean square of actual less expected, over its history or at `time`. True or
            "fitted" expects what `predict` does, and the others what `one_step` and `leave_one_out` do.
        return_period, rate : optional
            Map the `return_level`: its median, and the width of its `interval`.
        noise : bool
            Map a fresh observation, and not its expected value.
        above : float, optional
            Show the probability that what is mapped exceeds this.
        bounds : bool
            Show the lower and upper ends of its `interval`, on one scale.
        interval : float

        Examples
        --------
        >>> data = dhm.datasets.load("colorado_yearly").query("year == 1990")
        >>> terms = [dhm.Regression("elevation", intercept=True), dhm.Intercept(by=dhm.Matern("lon", "lat"))]
        >>> fit = dhm.Model("ppt", terms, time="year", series="site").fit(data[:60], "map")
        >>> figure = fit.map(size=20, covariates=data[["lon", "lat", "elevation"]], above=600)
        >>> figure.axes[0].get_title("left")
        'expected ppt, year 1990: probability above 600'
        """
        from dhm.plots.maps import draw

        check_view(above, bounds, residuals)
        request = MapRequest(
            term,
            time,
            size,
            rows,
            covariates,
            within,
            coords,
            effect,
            residuals,
            return_period,
            rate,
            noise,
            above,
            interval,
        )
        return draw(of_fit(cast("Fit", self), request), above, interval if bounds else None)

    @optional
    def map_frame(
        self,
        term: TermNames = None,
        *,
        time: Hashable = None,
        size: int = 100,
        rows: pd.DataFrame | str | None = None,
        covariates: Surfaces = None,
        within: object = None,
        coords: Coordinates = None,
        effect: Column | None = None,
        residuals: bool | str = False,
        return_period: float | None = None,
        rate: Rate = None,
        noise: bool = False,
        above: float | None = None,
        interval: float = 0.9,
    ) -> pd.DataFrame:
        """The numbers that `map` draws: each place's keys and coordinates, then `mean, sd, lower, upper`.

        `above` adds `prob_above`. Residuals have `count, mean, rmse` instead.
        """
        request = MapRequest(
            term,
            time,
            size,
            rows,
            covariates,
            within,
            coords,
            effect,
            residuals,
            return_period,
            rate,
            noise,
            above,
            interval,
        )
        return of_fit(cast("Fit", self), request).to_frame()

    @optional
    def raster(
        self, *, time: Hashable = None, size: int = 100, covariates: Surfaces = None, within: object = None
    ) -> pd.DataFrame:
        """Rows that cover the fit's region in one period, for `predict`, `return_level` or `map`.

        Parameters
        ----------
        time : optional
            By default, the last period.
        size : int
            The points along each side of the box around the stations. Under an `SPDE`, only those inside the stations'
            hull are kept. A model on a `Grid` has its cells instead.
        covariates : mapping or DataFrame, optional
            One value for each of some other columns, as in {"elevation": 1500}. In place of a value, or of the whole
            mapping, a surface: a frame with the coordinates and the covariates, on a grid or scattered. Numbers are
            interpolated linearly and labels are the nearest point's. Places beyond it, or beside a missing value, are
            left out. If it has the time column, that period's rows are used.
        within : optional
            Cover this polygon, in place of the stations' box: its corners as an (n, 2) array or a frame, a list of
            those, a GeoJSON mapping, or an object with `__geo_interface__`, such as Shapely's and GeoPandas'.

        Examples
        --------
        >>> data = pd.DataFrame({"t": 0, "x": [0, 4, 0, 4], "y": [0, 0, 4, 4], "h": [0, 8, 0, 8], "v": [1, 5, 2, 7]})
        >>> terms = [dhm.Regression("h", intercept=True), dhm.Intercept(by=dhm.Matern("x", "y"))]
        >>> fit = dhm.Model("v", terms, time="t").fit(data, "map")
        >>> fit.raster(size=2, covariates=data, within=[(0, 0), (4, 0), (4, 2), (2, 2), (2, 4), (0, 4)])
           t    x    y    h
        0  0  1.0  1.0  2.0
        1  0  3.0  1.0  6.0
        2  0  1.0  3.0  2.0
        """
        return raster_rows(self._history, time, size, covariates, outline_of(self._history.schema.spec, within))
