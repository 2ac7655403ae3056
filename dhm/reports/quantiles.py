"""Extremes on a standard scale, where values of all times and places have one law if the model is right.

    GEV: -log(-log F(y)) is standard Gumbel,     GPD: -log(1 - F(y)) is standard exponential

F has each value's own parameters. At a joint draw of them from the posterior, the results are independent draws of that
law, whereas at their posterior means a model with many effects would seem to fit too well.
"""

import numpy as np
import pandas as pd
from scipy import special

from dhm.arguments import tails
from dhm.errors import ModelError
from dhm.families import GEV, GPD
from dhm.families.base import Values
from dhm.inference.posterior import Posterior
from dhm.predict.predictive import Predictive
from dhm.runtime.jit import Array
from dhm.runtime.machine import require_memory

DRAWS = 200
# A value beyond the end of a drawn law's support is given this tail probability.
LEAST_TAIL = 1e-12


def _standard(below: Array, above: Array, maxima: bool) -> Array:
    """From both tails' probabilities, of which the smaller has the more digits."""
    below, above = (np.clip(tail, LEAST_TAIL, 1 - LEAST_TAIL) for tail in (below, above))
    if not maxima:
        return -np.log(above)
    return -np.log(np.where(below < 0.5, -np.log(below), -np.log1p(-above)))


def standardised(posterior: Posterior) -> Array:
    """(rows, responses, draws), for the rows that the fit has seen. It is NaN where a value is missing."""
    schema, seen = posterior.history.schema, posterior.history.seen
    if not isinstance(family := schema.spec.family, GEV | GPD):
        raise ModelError('The plot "qq" is for a GEV or a GPD. For other families, see the column pit of one_step().')
    require_memory(40.0 * DRAWS * seen.y.size, f"A QQ plot of {seen.y.size:,} values", "Fit fewer series.")
    y = seen.columns.reshape(-1, 1)

    def scaled(values: Values) -> Array:
        known = np.nan_to_num(y)
        found = _standard(family.cdf(known, values), family.cdf(known, values, True), isinstance(family, GEV))
        return np.where(np.isnan(y), np.nan, found)

    rows = Predictive(posterior, schema, seen._replace(y=np.full_like(seen.y, np.nan)), True)
    return rows.parameter_draws(DRAWS, posterior.settings.generator(1), scaled).reshape(*seen.columns.shape, DRAWS)


def quantile_table(draws: Array, maxima: bool, interval: float) -> pd.DataFrame:
    """For each rank among some values (values, draws): its posterior median, and the standard law's median and band.

    The k-th least of n uniform values is Beta(k, n + 1 - k).
    """
    draws = np.sort(draws[~np.isnan(draws[:, 0])], axis=0)
    k = np.arange(1, len(draws) + 1)
    below = special.betaincinv(k, k[::-1], np.array([0.5, *tails(interval)])[:, None])
    expected, lower, upper = _standard(below, 1 - below, maxima)
    return pd.DataFrame({"expected": expected, "observed": np.median(draws, axis=1), "lower": lower, "upper": upper})
