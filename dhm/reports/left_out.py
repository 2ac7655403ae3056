"""Each series predicted from all the others, without refitting.

With K (rows, rows) the inverse of the rows' covariance and e their departures from the prior mean, a series' errors
are K[own, own]^-1 (K e)[own], with the covariance K[own, own]^-1.
"""

import numpy as np
import pandas as pd

from dhm.arguments import tails
from dhm.data.tables import beside
from dhm.errors import DataError, ModelError
from dhm.inference.posterior import Posterior
from dhm.predict.marginals.distributions import Transformed, scores
from dhm.predict.marginals.mixture import Mixture
from dhm.reports.loo.cavities import departures
from dhm.runtime.machine import serial_blas
from dhm.runtime.progress import Progress
from dhm.statespace.select import solver_for
from dhm.statespace.system.observations import sort_by

# Series are solved for together, up to about this many numbers.
AT_ONCE = 1e7


@serial_blas()
def left_out(posterior: Posterior, series: object, interval: float) -> pd.DataFrame:
    """See `Fit.leave_one_out`. With K the rows' inverse covariance, the errors are K[own, own]^-1 (K e)[own]."""
    history, spec = posterior.history, posterior.history.schema.spec
    if not spec.gaussian or len(spec.responses) > 1 or spec.releases or history.design.layout.discounted:
        raise ModelError(
            "leave_one_out is for one Gaussian response, with no discount or release. "
            "Otherwise fit without some series, and score `predict` at their rows."
        )
    tails(interval)
    seen, obs, keys = history.seen, history.rows, history.schema.keys(history.seen)
    order = sort_by(seen.groups[:, 0])
    groups = np.split(order, np.flatnonzero(np.diff(seen.groups[order, 0])) + 1)
    if series is not None:
        names, wanted = list(spec.groupings[0]), series if isinstance(series, list) else [series]
        labels = {
            tuple(keys[names].iloc[rows[0]]) if len(names) != 1 else keys[names[0]].iloc[rows[0]]: rows
            for rows in groups
        }
        if not wanted or any(not pd.api.types.is_hashable(label) or label not in labels for label in wanted):
            raise DataError(f"series is {series!r}. Give labels that have values, such as {next(iter(labels))!r}.")
        groups = [labels[label] for label in dict.fromkeys(wanted)]
    system = posterior.modal.engine(history).system
    solver, y = solver_for(system, obs), obs.rows.y
    score, (location, variance, df) = solver.solve(departures(system, obs)), np.zeros((3, y.size))
    scale, width = solver.loglik_terms.revise(posterior.scale), max(1, int(AT_ONCE / y.size / max(map(len, groups))))
    with Progress("Leaving out each series", len(groups), posterior.settings.progress) as progress:
        for some in (groups[start : start + width] for start in range(0, len(groups), width)):
            rows, end = np.concatenate(some), 0
            units = np.zeros((y.size, rows.size))
            units[rows, np.arange(rows.size)] = 1.0
            columns = solver.solve(units)
            for own in some:
                covariance = np.linalg.inv(columns[own, end : (end := end + own.size)])
                location[own], variance[own] = y[own] - covariance @ score[own], covariance.diagonal()
                if scale is not None:
                    df[own] = scale.df - own.size
                    variance[own] *= (scale.squares - score[own] @ covariance @ score[own]) / df[own]
            progress.advance(len(some))
    at = np.sort(np.concatenate(groups))
    mixture = Mixture(location[None, at], np.sqrt(variance[None, at]), None if scale is None else df[at], np.ones(1))
    return beside(keys.iloc[at], scores(Transformed(mixture, spec.transform), seen.y[at], interval))
