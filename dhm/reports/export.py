"""A fit's draws in the form that other libraries read."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dhm.data.tables import each_response
from dhm.inference.particle import Particle
from dhm.inference.posterior import Posterior
from dhm.reports.coefficients import coefficient_draws
from dhm.reports.loo.pointwise import Pointwise, reweighted
from dhm.reports.summary import Drawn, draws_frame, equal_draws, require_draws
from dhm.runtime.jit import Array
from dhm.runtime.machine import serial_blas

# Unless they are asked for, the states are left out where all the draws' likelihoods take more arithmetic than this,
# and the log-likelihoods where they are more numbers than this.
MOST_FLOPS, MOST_NUMBERS = 3e11, 2e7


def _variable_names(names: list[str]) -> list[str]:
    """A `DataTree` reads "/" as a path, so it becomes "_". A name that is then taken gains more underscores."""
    taken, found = {"chain", "draw", *names}, []
    for name in names:
        if "/" in name:
            name = name.replace("/", "_")
            while name in taken:
                name += "_"
            taken.add(name)
        found.append(name)
    return found


def _arviz() -> Any:
    try:
        import arviz_base
    except ImportError:
        raise ImportError("to_arviz needs the package arviz-base. Install it, or dhm's arviz extra.") from None
    return arviz_base


def to_arviz(draws: pd.DataFrame, method: str, chains: int, groups: Mapping[str, Any] | None = None) -> Any:
    """Draws, and any other groups. A variable that had to be renamed keeps dhm's name as its `long_name` attribute."""
    require_draws(draws, method)
    even = draws[draws.index.get_level_values("draw") < len(draws) // chains]
    names = list(zip(_variable_names(list(even)), even, strict=True))
    values = {variable: even[name].to_numpy().reshape(chains, -1) for variable, name in names}
    dims = {name: ["value"] for group in (groups or {}).values() for name in group}
    tree = _arviz().from_dict({"posterior": values})
    for group, found in (groups or {}).items():
        tree[group] = _arviz().from_dict({group: found}, dims=dims)[group]
    for variable, name in names:
        if variable != name:
            tree["posterior"][variable].attrs["long_name"] = name
    return tree


def _even_draws(posterior: Posterior) -> tuple[Drawn, list[Particle]]:
    """As many for each chain. Where the states were sampled, they are among the draws whose paths were kept."""
    sample, chains, drawn = posterior.outcome.sample, posterior.settings.chains, equal_draws(posterior)
    length = drawn.at.size // chains
    if sample.paths is None:
        kept = drawn.index.get_level_values("draw") < length
        drawn = Drawn(drawn.index[kept], drawn.at[kept], None if drawn.scales is None else drawn.scales[kept])
        return drawn, [Particle(posterior.space, x, None) for x in sample.x[drawn.at]]
    at, states = sample.paths
    runs = [np.flatnonzero(at * chains // len(sample.x) == chain) for chain in range(chains)]
    length = min(length, *map(len, runs))
    chosen = np.concatenate([run[np.argsort(at[run])][np.arange(length) * run.size // length] for run in runs])
    index = pd.MultiIndex.from_product([range(chains), range(length)], names=["chain", "draw"])
    return Drawn(index, at[chosen], None), [Particle(posterior.space, sample.x[at[i]], None, states[i]) for i in chosen]


def _log_likelihoods(posterior: Posterior, drawn: Drawn, particles: list[Particle]) -> Array:
    pointwise, points = Pointwise(posterior), posterior.outcome.sample.x[drawn.at]
    if not posterior.has_paths:
        return pointwise.integrated(points, pointwise.all, drawn.scales).scored
    found = pointwise.given_paths(particles)
    if posterior.space.size and (at := pointwise.beyond_paths(reweighted(found))).size:
        found.scored[:, at] = pointwise.integrated(points, at).scored
    return found.scored


@serial_blas()
def with_states(posterior: Posterior, method: str, log_likelihood: bool | None) -> Any:
    """See `Fit.to_arviz`. This is for a fit that has its rows at hand."""
    history, chains, spec = posterior.history, posterior.settings.chains, posterior.history.schema.spec
    if not posterior.has_paths and not (posterior.sampled or posterior.scale):
        require_draws(draws_frame(posterior), method)
    _arviz()
    (drawn, particles), y, groups = _even_draws(posterior), history.seen.y.ravel(), {}
    draws, seen = draws_frame(posterior, drawn), ~np.isnan(y)
    cheap = history.workload[0] * len(draws) < MOST_FLOPS
    if cheap or log_likelihood or posterior.has_paths:
        draws = draws.assign(**coefficient_draws(posterior, particles, drawn.scales))
    if log_likelihood is None:
        log_likelihood = cheap and 0 < len(draws) * seen.sum() < MOST_NUMBERS
    if log_likelihood:
        name = spec.responses[0].replace("/", "_") if len(spec.responses) == 1 else "y"
        name += "_" * (name in ("chain", "draw", "value"))
        found = _log_likelihoods(posterior, drawn, particles)
        groups = {"log_likelihood": {name: found.reshape(chains, -1, seen.sum())}, "observed_data": {name: y[seen]}}
        keys = each_response(history.schema.keys(history.seen), spec.responses)[seen]
        # Periods, categories and zoned times cannot be written to NetCDF, so only numbers stay as they are.
        labels = (
            own.to_numpy() if own.dtype.kind in "iuf" else np.asarray(own.astype(str), str) for _, own in keys.items()
        )
        names = (key + "_key" * (key == "value") for key in _variable_names(list(keys)))
        groups["constant_data"] = dict(zip(names, labels, strict=True))
    return to_arviz(draws, method, chains, groups)
