"""What the families of whole numbers share: their support, their exposure and the search for a quantile."""

import numpy as np
from scipy import special

from dhm.arguments import is_number
from dhm.errors import ModelError
from dhm.families.arguments import mean_guess
from dhm.families.base import Family, Guess, Values
from dhm.runtime.jit import Array, Index, Numbers


def not_counts(y: Array) -> Index:
    """Which values are negative or fractional. NaN is neither."""
    return (y < 0) | (y > np.floor(y))


def whole(y: Array) -> Array:
    """The count at or under y, kept where the special functions are defined."""
    return np.clip(np.floor(y), 0.0, 1e100)


def check_exposure(exposure: object, family: str) -> None:
    """Refuse anything but None, a column's name or a positive number."""
    if not (exposure is None or isinstance(exposure, str) or (is_number(exposure) and exposure > 0)):
        raise ModelError(f"{family}'s exposure is {exposure!r}. Give a column's name, or a number above 0.")


def exposure_faults(y: Array, exposure: Numbers, law: str) -> list[tuple[str | None, Index, str]]:
    """The checks of counts with an exposure."""
    exposure = np.broadcast_to(exposure, y.shape)
    return [
        (None, not_counts(y), f"but a {law} count must be a whole number of at least 0. Correct it, or use NaN."),
        ("exposure", exposure < 0, "but an exposure cannot be negative. Give the exposure itself, not its log."),
        ("exposure", (exposure == 0) & (y > 0), "but that row's count is above 0, which needs some exposure. Fix one."),
    ]


def rate_guess(y: Array, exposure: Numbers, extra_variance: float) -> Guess:
    """Each row's log rate. A zero is taken as half a count, or as the pooled rate if that is less."""
    exposure = np.broadcast_to(exposure, y.shape)
    pooled = (y.sum() + 0.5) / (exposure.sum() or 1.0)
    rows = np.log(np.where(y > 0, y, 0.5) / np.where(y > 0, exposure, np.maximum(exposure, 0.5 / pooled)))
    return mean_guess(rows, np.sqrt(1 / (y + 0.5) + extra_variance))


def count_quantile(
    family: Family, q: Numbers, values: Values, mean: Numbers, variance: Numbers, highest: Numbers = np.inf
) -> Array:
    """The least count whose `cdf` reaches q: steps that double from a skew-corrected guess, and then bisection."""
    shape = np.broadcast_shapes(np.shape(q), *map(np.shape, values.values()))
    q, mean, variance, highest = (np.broadcast_to(x, shape).ravel() for x in (q, mean, variance, highest))
    flat = {name: np.broadcast_to(value, shape).ravel() for name, value in values.items()}
    z = special.ndtri(np.clip(q, 1e-300, 1 - 1e-16))
    skew = (2 * variance / np.maximum(mean, 1e-300) - 1) * (z * z - 1) / 6
    at = np.clip(np.round(mean + np.sqrt(variance) * z + skew), 0.0, highest)
    result = np.where(q >= 1, np.where(mean > 0, highest, 0.0), 0.0 * q * mean)
    low, high, step = np.full(q.size, -1.0), highest.astype(float), np.floor(1 + 1e-15 * at)
    active = np.flatnonzero((q > 0) & (q < 1) & ~np.isnan(at))
    while active.size:
        k, level = at[active], q[active]
        reached = np.empty(active.size, bool)
        # Only the upper tail can tell levels apart that are this near 1.
        for above, part in ((False, level <= 1 - 1e-9), (True, level > 1 - 1e-9)):
            tail = family.cdf(k[part], {name: value[active[part]] for name, value in flat.items()}, above)
            reached[part] = ~(tail > 1 - level[part]) if above else ~(tail < level[part])
        low[active], high[active] = lo, hi = np.where(reached, low[active], k), np.where(reached, k, high[active])
        middle = np.floor((lo + hi) / 2)
        at[active] = np.where(reached, np.maximum(k - step[active], middle), np.minimum(k + step[active], middle))
        result[active] = hi
        step[active] *= 2
        active = active[(hi - lo > np.maximum(1.0, 1e-15 * lo)) & (lo < 1e100)]
    return result.reshape(shape)


def draw_poisson(mean: Array, rng: np.random.Generator) -> Array:
    """Poisson draws as floats. NumPy refuses means near 2^63, where the law is normal to all its digits."""
    huge = ~(mean < 1e15)
    counts = np.asarray(rng.poisson(np.where(huge, 0.0, mean)), float)
    if huge.any():
        return np.where(huge, np.round(mean + np.sqrt(mean) * rng.standard_normal(counts.shape)), counts)
    return counts
