"""Values that are recorded only up to a bound.

y = min(max(x, lower), upper),     x ~ the inner family

A value at a bound has the probability of that whole tail, and any other has the inner family's density.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, fields
from functools import partial

import numpy as np

from dhm.arguments import is_number
from dhm.errors import ModelError
from dhm.families.base import Family, Guess, Values, mean_of
from dhm.families.composite.multinomial import Multinomial
from dhm.families.composite.normal import NormalLaw
from dhm.families.composite.wrapper import Wrapper, check_inner
from dhm.families.gaussian import Gaussian
from dhm.families.gev import GEV
from dhm.families.gpd import GPD
from dhm.runtime.jit import Array, Index
from dhm.runtime.lazy import lazy
from dhm.transforms import Transform

UNBOUNDED = {"lower": -math.inf, "upper": math.inf}
# Under this, a tail's probability has lost its digits, and the density at the bound stands in for it.
LEAST_TAIL = 1e-290


@dataclass(frozen=True, repr=False)
class Censored(Wrapper):
    """A family whose values at a bound are only known to be at or beyond it.

    Forecasts are censored too. `predict(rows, censor=False)` and `forecast(h, censor=False)` give the latent values.

    Parameters
    ----------
    family : Family, default Gaussian()
        The law of the latent value: a Gaussian with no argument but `sd` or `variance`, a StudentT, a Gamma or a family
        of counts. The first two take the model's `transform`.
    lower, upper : float or str, optional
        One number or a column, in the data's units. A blank in the column means no bound on that row.

    Examples
    --------
    >>> data = pd.DataFrame({"day": range(8), "sales": [9, 10, 10, 7, 10, 10, 8, 10], "stock": 10})
    >>> family = dhm.families.Censored(dhm.families.Poisson(), upper="stock")
    >>> fit = dhm.Model("sales", [dhm.Intercept()], time="day", family=family).fit(data, "map")
    >>> [round(fit.forecast(1, censor=censor).to_frame()["mean"][0]) for censor in (True, False)]
    [9, 11]
    """

    family: Family = Gaussian()
    _: KW_ONLY
    lower: str | float | None = None
    upper: str | float | None = None

    def __post_init__(self) -> None:
        family, remedy = self.family, "Give a Gaussian, a StudentT, a Gamma or a family of counts."
        check_inner("Censored", family, (GEV, GPD, Multinomial), remedy)
        for field in fields(family) if isinstance(family, Gaussian) else ():
            given = getattr(family, field.name)
            if field.name not in ("sd", "variance") and given != field.default:
                raise ModelError(
                    f"Censored cannot wrap a Gaussian with {field.name}=, but only one with sd or variance. "
                    'For noise that varies, feed it with terms, as in Intercept(by="store", on="sd").'
                )
            if field.name in ("sd", "variance") and is_number(given) and given == 0:
                raise ModelError(f"Censored needs noise, but its Gaussian's {field.name} is 0. Give one above zero.")
        if not self._bounds:
            raise ModelError("Censored has no bound. Give lower=, upper= or both, as in Censored(lower=0).")
        for side, bound in self._bounds.items():
            if not (isinstance(bound, str) or (is_number(bound) and (bound % 1 == 0 or not family.discrete))):
                kind = "whole number" if family.discrete else "number"
                raise ModelError(f"Censored's {side} is {bound!r}. Give a column's name, or a {kind}.")
        if is_number(self.lower) and is_number(self.upper) and self.lower >= self.upper:
            raise ModelError(f"Censored's lower ({self.lower!r}) is not below its upper ({self.upper!r}).")

    @lazy
    def inner(self) -> Family:  # type: ignore[override]
        """The law of the latent value."""
        own = self.family
        return NormalLaw(sd=own.sd, variance=own.variance) if isinstance(own, Gaussian) else own

    @property
    def additive(self) -> bool:  # type: ignore[override]
        return self.inner.additive

    @property
    def _bounds(self) -> dict[str, str | float]:
        return {side: bound for side in UNBOUNDED if (bound := getattr(self, side)) is not None}

    @property
    def known(self) -> dict[str, str | float]:
        return self.inner.known | self._bounds

    @property
    def blanks(self) -> dict[str, float]:
        return {side: UNBOUNDED[side] for side in self._bounds}

    def prepared(self, known: Values, y: Array, transform: Transform) -> Values:
        found = dict(known)
        for side in self._bounds:
            with np.errstate(all="ignore"):
                x = np.where(transform.allows(bound := known[side]), transform.forward(bound), np.nan)
            # A transform's floor stands for all that lies below it, so a cap there leaves nothing to see.
            x = np.where((x <= transform.floor) & (side == "upper"), -np.inf, x)
            found[side] = np.where(np.isnan(x), np.where(bound > 0, np.inf, -np.inf), x)
        return found

    def bounds(self, values: Values) -> tuple[Array, Array]:
        """The lower and the upper, which are infinite where there is none."""
        lower, upper = (np.asarray(values.get(side, none)) for side, none in UNBOUNDED.items())
        return lower, upper

    def _log_tail(self, y: Array, values: Values, above: bool) -> Array:
        """The log probability of y or less, or of y or more."""
        tail = self.inner.cdf(y - (above and self.discrete), values, above)
        found = np.log(np.maximum(tail, LEAST_TAIL))
        if (tail < LEAST_TAIL).any():
            return np.where(tail < LEAST_TAIL, np.minimum(self.inner.relaxed(y, values), found), found)
        return found

    def _tail_score(self, y: Array, values: Values, above: bool, name: str) -> Array:
        if self.additive and name == next(iter(self.links)):
            tail = self.inner.cdf(y, values, above)
            ratio = np.exp(self.inner.log_density(y, values)) / np.maximum(tail, LEAST_TAIL) * (1 if above else -1)
            return np.where(tail < LEAST_TAIL, self.inner.score(y, values, [name])[0], ratio)
        step = 1e-5 * (1 + np.abs(values[name]))
        up, down = (self._log_tail(y, values | {name: values[name] + h}, above) for h in (step, -step))
        return (up - down) / (2 * step)

    def _at_bounds(
        self, y: Array, values: Values, shape: tuple[int, ...]
    ) -> Iterator[tuple[Index, Array, Values, bool]]:
        """For each side that some values are at: a mask of this shape, their y and values, and whether it is upper."""
        lower, upper = self.bounds(values)
        for above, mask in ((False, y <= lower), (True, y >= upper)):
            if mask.any():
                at = np.broadcast_to(mask, shape)
                names = (name for name in values if name not in UNBOUNDED)
                own = {n: np.broadcast_to(values[n], shape)[at] if np.ndim(values[n]) else values[n] for n in names}
                yield at, np.broadcast_to(y, shape)[at], own, above

    def _patched(self, inside: Array, y: Array, values: Values, tail: Callable[[Array, Values, bool], Array]) -> Array:
        """`inside`, with `tail` in its place at the bounds, and zero where they leave only one value."""
        lower, upper = self.bounds(values)
        found = np.array(np.broadcast_to(inside, np.broadcast_shapes(inside.shape, lower.shape, upper.shape)))
        for at, there, own, above in self._at_bounds(y, values, found.shape):
            found[at] = tail(there, own, above)
        return np.where(lower >= upper, 0.0, found) if (lower >= upper).any() else found

    def relaxed(self, y: Array, values: Values) -> Array:
        return self._patched(self.inner.relaxed(y, values), y, values, self._log_tail)

    def log_density(self, y: Array, values: Values) -> Array:
        (lower, upper), found = self.bounds(values), self.inner.log_density(y, values)
        found, beyond = self._patched(found, y, values, self._log_tail), (y < lower) | ((y > upper) & (upper > -np.inf))
        return np.where(beyond, -np.inf, found) if beyond.any() else found

    def score(self, y: Array, values: Values, names: list[str]) -> list[Array]:
        return [
            self._patched(own, y, values, partial(self._tail_score, name=name))
            for name, own in zip(names, self.inner.score(y, values, names), strict=True)
        ]

    def cdf(self, y: Array, values: Values, above: bool = False) -> Array:
        lower, upper = self.bounds(values)
        return np.where(y >= upper, float(not above), np.where(y < lower, above, self.inner.cdf(y, values, above)))

    def quantile(self, q: Array, values: Values) -> Array:
        return np.clip(self.inner.quantile(q, values), *self.bounds(values))

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        return np.clip(self.inner.draw(values, rng), *self.bounds(values))

    def mean(self, values: Values) -> Array:
        """The expected value. It is in closed form if the inner family has a `stein_kernel`.

        That is the k for which E[mu - x; x <= b] = k(b) p(b). Then E max(b - x, 0) = (b - mu) F(b) + k(b) p(b).
        """
        inner, (lower, upper) = self.inner, self.bounds(values)
        if not hasattr(inner, "stein_kernel"):
            return Family.mean(self, values)
        found = centre = mean_of(inner, values)
        for sign, bound in ((1, lower), (-1, upper)):
            if (finite := np.isfinite(bound)).any():
                b = np.where(finite, bound, 1.0)
                beyond = sign * (b - centre) * inner.cdf(b, values, sign < 0)
                found = found + sign * finite * (
                    beyond + inner.stein_kernel(b, values) * np.exp(inner.log_density(b, values))
                )
        return np.clip(found, lower, upper)

    def guess(self, y: Array, known: Values) -> dict[str, Guess]:
        (lower, upper), found = self.bounds(known), self.inner.guess(y, known)
        vague = np.where((y <= lower) | (y >= upper), 2.0, 1.0)
        return {name: own._replace(sd=own.sd * vague) for name, own in found.items()}

    def doubt(self, y: Array, known: Values) -> str | None:
        lower, upper = self.bounds(known)
        always = np.all(y <= lower) or np.all(y >= upper)
        return "is always at its bound, so only the prior says how far beyond that it lies" if always else None

    def faults(self, y: Array, known: Values) -> list[tuple[str | None, Index, str]]:
        (lower, upper), found = self.bounds(known), self.inner.faults(y, known)
        columns = [side for side, bound in self._bounds.items() if isinstance(bound, str)]
        for side in columns:
            whole = self.discrete & (
                (known[side] > np.floor(known[side])) | np.isfinite(known[side]) & (known[side] < 0)
            )
            found.append((side, whole, "but a bound on a count must be a whole number of at least 0. Correct it."))
            found.append((side, lower > upper, "which puts the lower bound above the upper one. Correct one of them."))
        remedy = "Record a censored value as the bound itself, or correct the bound."
        return [
            *found,
            (None, y < lower, f"which is under its lower bound ({self.lower!r}). {remedy}"),
            (None, y > upper, f"which is over its upper bound ({self.upper!r}). {remedy}"),
        ]

    def __repr__(self) -> str:
        given = [f"{side}={bound!r}" for side, bound in self._bounds.items()]
        return f"Censored({', '.join([repr(self.family)] * (self.family != Gaussian()) + given)})"
