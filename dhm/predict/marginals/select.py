"""The choice of how a forecast's marginal distributions are worked out: exactly where they can be, or by simulation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from dhm.data.records import Records
from dhm.families import Censored, Hurdle, Multinomial
from dhm.families.base import IDENTITY, LOG, mean_of
from dhm.families.composite.normal import NormalLaw
from dhm.inference.settings import Settings
from dhm.predict.marginals.clipped import Clipped
from dhm.predict.marginals.compound import Compound
from dhm.predict.marginals.distributions import Empirical, Marginals, Spliced, Transformed
from dhm.predict.marginals.hurdled import Hurdled
from dhm.predict.marginals.mixture import Mixture
from dhm.predict.marginals.shares import counts
from dhm.predict.marginals.warped import Warped
from dhm.predict.predictive import Predictive
from dhm.runtime.jit import Array
from dhm.runtime.machine import require_memory
from dhm.transforms import IDENTITY as UNCHANGED
from dhm.transforms import Log

# What is simulated gets as many draws in this range as make about this many numbers.
LEAST_DRAWS, MOST_DRAWS, SIMULATED_NUMBERS = 500, 4000, 1.2e7
NORMAL_TAIL = 1e-10  # what integrals leave out of each tail of a normal


class Drawable(Protocol):
    """What `Predictive` and its counterparts have in common."""

    @property
    def records(self) -> Records:
        """The rows."""

    @property
    def settings(self) -> Settings:
        """The fit's."""

    @property
    def discrete(self) -> bool:
        """Whether the values are whole numbers."""

    def draws(self, n: int, rng: np.random.Generator, finish: Callable[[Array], Array]) -> Iterator[Array]:
        """Batches of joint draws."""


def simulated(
    predictive: Drawable, count: int, finish: Callable[[Array], Array], mean: Array | None = None
) -> Empirical:
    """`count` functions of the rows' values, known by their draws."""
    n, rng = draw_count(predictive, count), predictive.settings.generator(1)
    return empirical(predictive, np.hstack(list(predictive.draws(n, rng, finish))), mean, rng)


def draws_for(values: int) -> int:
    """How many joint draws to make of this many."""
    return int(np.clip(SIMULATED_NUMBERS / max(values, 1), LEAST_DRAWS, MOST_DRAWS))


def draw_count(predictive: Drawable, count: int) -> int:
    """How many draws to make of `count` functions of the rows. It refuses more than memory holds."""
    n = draws_for(predictive.records.y.size)
    require_memory(
        24.0 * n * count, f"Simulating {count:,} forecasts", "Ask for fewer rows, or aggregate by fewer columns."
    )
    return n


def empirical(
    predictive: Drawable, draws: Array, mean: Array | None, rng: np.random.Generator, sd: Array | None = None
) -> Empirical:
    """From draws (count, n), and any moments that are known better than those tell."""
    whole = predictive.discrete and bool((draws == np.round(draws)).all())
    return Empirical(draws, draws.mean(axis=1) if mean is None else mean, rng.random(len(draws)) if whole else None, sd)


def compound(predictive: Predictive) -> Compound:
    """A family's law, mixed over its parameters."""
    spec = predictive.schema.spec
    kind = Hurdled if isinstance(spec.family, Hurdle) else Compound
    return kind(spec.family, list(spec.fed), *predictive.parameters(), predictive.settings.seed)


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
    if predictive.noise and isinstance(spec.family, Multinomial):
        return counts(predictive)
    if predictive.noise and isinstance(spec.family, Censored):
        return _censored(predictive, spec.family)
    if predictive.noise:
        return compound(predictive) if spec.transform == UNCHANGED else Warped(compound(predictive), spec.transform)
    return _centres(predictive) or simulated(predictive, known.size, lambda batch: batch)


def _censored(predictive: Predictive, family: Censored) -> Marginals:
    """The latent law, clipped if any row has a bound. A censored normal's is a mixture of normals."""
    spec, seed = predictive.schema.spec, predictive.settings.seed
    mean, root, constants, known, weights = parameters = predictive.parameters()
    bounds, unbounded = family.bounds(known), {name: own for name, own in known.items() if name not in family.blanks}
    inner: Marginals
    if normal := isinstance(family.inner, NormalLaw) and spec.fed == ("mean",):
        mixture = Mixture(mean[:, :, 0], np.hypot(root[:, :, 0, 0], family.inner.noise(constants)), None, weights)
        inner = Transformed(mixture, UNCHANGED)
    else:
        inner = Compound(family.inner, list(spec.fed), mean, root, constants, unbounded, weights, seed)
    if np.any(bounds[0] > -np.inf) or np.any(bounds[1] < np.inf):
        law = Compound(family, list(spec.fed), *parameters, seed)
        return Clipped(inner, law, bounds, spec.transform, NORMAL_TAIL if normal else None, seed)
    if normal:
        return Transformed(mixture, spec.transform)
    return inner if spec.transform == UNCHANGED else Warped(inner, spec.transform)


def _centres(predictive: Predictive) -> Transformed | None:
    """The family's mean, if on its link's scale it is the first predictor plus an offset."""
    spec = predictive.schema.spec
    name, link = next(iter(spec.family.links.items()))
    if name not in spec.fed or link not in (IDENTITY, LOG):
        return None
    mean, root, constants, known, weights = predictive.parameters()
    if any(np.any(known[key] != blank) for key, blank in spec.family.blanks.items()):
        return None  # a bound bends the mean, however far it is from the predictors tried below

    def offset(eta: float) -> Array:
        found = mean_of(spec.family, constants | known | dict.fromkeys(spec.fed, np.full(1, eta)))
        return np.asarray(np.log(np.maximum(found / np.exp(eta), 1e-100)) if link == LOG else found - eta)

    if not np.allclose(offset(0.0), offset(1.0), 0, 1e-6):
        return None
    first = spec.fed.index(name)
    mixture = Mixture(mean[:, :, first] + offset(0.0), np.linalg.norm(root[:, :, first], axis=2), None, weights)
    return Transformed(mixture, Log() if link == LOG else spec.transform)
