"""The choice of how a forecast's marginal distributions are worked out: exactly where they can be, or by simulation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dhm.families.base import IDENTITY, LOG
from dhm.predict.marginals.compound import Compound
from dhm.predict.marginals.distributions import Empirical, Marginals, Spliced, Transformed
from dhm.predict.marginals.mixture import Mixture
from dhm.predict.predictive import Predictive
from dhm.runtime.jit import Array
from dhm.runtime.machine import require_memory
from dhm.transforms import Log, Transform

# What is simulated gets as many draws in this range as make about this many numbers.
LEAST_DRAWS, MOST_DRAWS, SIMULATED_NUMBERS = 500, 4000, 2e8


def simulated(
    predictive: Predictive, count: int, finish: Callable[[Array], Array], mean: Array | None = None
) -> Empirical:
    """`count` functions of the rows' values, known by their draws."""
    n = int(np.clip(SIMULATED_NUMBERS / max(predictive.records.y.size, 1), LEAST_DRAWS, MOST_DRAWS))
    require_memory(
        24.0 * n * count, f"Simulating {count:,} forecasts", "Ask for fewer rows, or aggregate by fewer columns."
    )
    rng = predictive.posterior.settings.generator(1)
    draws = np.hstack(list(predictive.draws(n, rng, finish)))
    whole = predictive.schema.spec.family.discrete and bool((draws == np.round(draws)).all())
    return Empirical(draws, draws.mean(axis=1) if mean is None else mean, rng.random(count) if whole else None)


def compound(predictive: Predictive) -> Compound:
    """A family's law, mixed over its parameters."""
    spec = predictive.schema.spec
    return Compound(spec.family, list(spec.fed), *predictive.parameters(), predictive.posterior.settings.seed)


def marginals(predictive: Predictive) -> Marginals:
    """Of each value of each row."""
    spec, records = predictive.schema.spec, predictive.records
    known = predictive.direct.repeat(len(spec.responses))
    if not known.all():
        later = simulated(predictive, int((~known).sum()), lambda batch: batch[~known])
        first = replace(predictive, records=records.take(predictive.direct))
        return Spliced(known, marginals(first), later) if known.any() else later
    if spec.gaussian:
        return Transformed(predictive.mixture(), spec.transform)
    if predictive.noise:
        return compound(predictive)
    name, link = next(iter(spec.family.links.items()))
    if name not in spec.fed or link not in (IDENTITY, LOG):
        return simulated(predictive, known.size, lambda batch: batch)
    mean, root, _, columns, weights = predictive.parameters()
    offset = np.log(np.maximum(columns.get("exposure", 1.0), 1e-100))
    mixture = Mixture(mean[:, :, 0] + offset, np.linalg.norm(root[:, :, 0], axis=2), None, weights)
    return Transformed(mixture, Log() if link == LOG else Transform())
