"""Fits of the same rows, ranked by how well each predicts a value from all the others."""

from collections.abc import Mapping

import pandas as pd

from dhm.arguments import tails
from dhm.boundary.calls import in_kind
from dhm.errors import ModelError
from dhm.reports.loo.scores import ranking
from dhm.results.fit import Fit
from dhm.support import require


def compare(fits: Mapping[str, Fit], *, interval: float | None = None) -> pd.DataFrame:
    """A row for each fit, best first, by the leave-one-out scores of `Fit.loo`.

    This judges how well a gap is filled. To judge forecasts, use `dhm.backtest`.

    Parameters
    ----------
    fits : dict
        From names to fits of the same values, in any order. Their families and transforms may differ.
    interval : float, optional
        Adds `lower` and `upper`, an interval for the difference.

    Returns
    -------
    DataFrame
        `model`; `loss`, the mean negative log score; its `difference` from the best; and that difference's standard
        error `se`, which is paired and allows for values that share a period.

    Examples
    --------
    >>> data = pd.DataFrame({"t": range(40), "y": np.arange(40) + np.sin(range(40))})
    >>> noise = dhm.families.Gaussian(sd=1)
    >>> fits = {f"sd {sd}": dhm.Model("y", [dhm.Level(sd=sd)], time="t", family=noise).fit(data) for sd in (0.1, 1)}
    >>> dhm.compare(fits)["model"].tolist()
    ['sd 1', 'sd 0.1']
    """
    if not isinstance(fits, Mapping) or not fits:
        got = "an empty dict" if isinstance(fits, Mapping) else f"a {type(fits).__name__}"
        raise ModelError(f'compare was given {got}. Give a dict of named fits, as in {{"a": fit, "b": other}}.')
    if interval is not None:
        tails(interval)
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise ModelError(f"{name!r} is a {type(fit).__name__}, not a fit. Give what model.fit(data) returns.")
        for limit in fit._loo_limits:
            require(limit, "loo", f"compare (for {name!r})")
    table = ranking({name: fit._left_out for name, fit in fits.items()}, interval)
    return in_kind(table, next(iter(fits.values()))._frames)
