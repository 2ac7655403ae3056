"""What is known of each series apart from its dynamics: its groups, its size, and the kind of values that it takes."""

import numpy as np

from dhm.data.records import Records
from dhm.ensemble.auto.members import LOG
from dhm.ensemble.auto.pooling import Voters
from dhm.ensemble.learner import Learner
from dhm.runtime.jit import Array, Index

# A signed series' size is its sd, if its first rows have this many values.
ENOUGH = 5
# A first value is a false start if it is beyond all the later ones by this many of their mean changes.
FALSE_START = 2.5


def _means(series: Index, values: Array, count: int) -> Array:
    """NaN for a series with no value."""
    counts = np.bincount(series, minlength=count)
    return np.divide(np.bincount(series, values, count), counts, out=np.full(count, np.nan), where=counts > 0)


class Profiles(Learner):
    """A series' size and its covariates' centres are settled by the first rows that show them."""

    def __init__(self, series: int, groupings: int, features: int, phases: int, voters: Voters) -> None:
        self.voters = voters
        self.groups, self.newest = np.zeros((series, groupings), np.int64), np.zeros(series, np.int64)
        self.size, self.centres = np.full(series, np.nan), np.full((series, features), np.nan)
        self.lowest, self.highest = np.zeros(series), np.zeros(series)
        self.fractional = np.zeros(series, np.int64)
        self.shown = np.zeros((series, phases), np.int64)  # how often each place in the shortest cycle has had a value

    @property
    def units(self) -> Array:
        """The sizes. A series that has had only zeros has the smallest of the voters', or else 1."""
        least = np.fmin.reduce(self.size[self.voters.at])
        return np.where(np.isnan(self.size), 1.0 if np.isnan(least) else least, self.size)

    @property
    def usual_unit(self) -> float:
        """The median size."""
        return float(np.median(self.units[self.voters.at]))

    def kinds(self) -> list[str]:
        """What holds of all the values so far, in words."""
        return ["never negative"] * bool(self.lowest.min() >= 0) + ["whole numbers"] * (not self.fractional.any())

    def meet(self, seen: Records, features: list[Array], signed: bool) -> tuple[Array, Index]:
        """Settle what these rows, in order of time, can.

        Returns the variance of the changes of new series, or NaN; and the rows that are false starts.
        """
        count, new = self.size.size, self.newest[seen.groups[:, 0]] == 0
        series, y = seen.groups[new, 0], seen.y[new]
        self.groups[seen.groups[:, 0]] = seen.groups[:, 1:]
        for centres, values in zip(self.centres.T, features, strict=True):
            np.copyto(centres, _means(series, values[new], count), where=np.isnan(centres))
        shown = np.isnan(self.size[seen.groups[:, 0]]) & (seen.y != 0)
        size = np.exp(_means(seen.groups[shown, 0], np.log(np.abs(seen.y[shown])), count))
        if signed:
            sd = np.sqrt(_means(series, (y - _means(series, y, count)[series]) ** 2, count))
            sd[(np.bincount(series, minlength=count) < ENOUGH) | ~(sd > 0)] = np.nan
            known = np.fmin(self.size, sd)[self.voters.at]
            usual = size if np.isnan(known).all() else np.nanmedian(known) + 0 * size
            size = np.where(np.isnan(sd), usual, sd)
        np.copyto(self.size, size, where=np.isnan(self.size))
        order = np.argsort(series, kind="stable")
        series, z = series[order], (y / self.units[series])[order]
        z, first = z if signed else LOG.forward(z), np.diff(series, prepend=-1) > 0
        changes, later = np.abs(np.diff(z, prepend=0.0)), ~first & ~np.roll(first, 1)
        counts, starts = np.bincount(series, minlength=count), np.flatnonzero(first)
        # Every filter starts from its first value and cannot bound it, so a part month or a slip there would last.
        rest = np.where(first, np.nan, z)
        beyond = (
            np.fmax(z[starts] - np.fmax.reduceat(rest, starts), np.fmin.reduceat(rest, starts) - z[starts])
            if z.size
            else z
        )
        false = (counts[series[starts]] > 2 * ENOUGH) & (
            beyond > FALSE_START * _means(series[later], changes[later], count)[series[starts]]
        )
        used = ~first
        used[starts[false] + 1] = False
        change = np.where(counts >= ENOUGH, _means(series[used], changes[used], count) ** 2, np.nan)
        return change, np.flatnonzero(new)[order[starts[false]]]

    def absorb(self, Y: Array, passed: int) -> None:
        """Values (series, periods) on the data's scale, which follow `passed` others."""
        seen = ~np.isnan(Y)
        np.copyto(self.newest, passed + Y.shape[1] - seen[:, ::-1].argmax(axis=1), where=seen.any(axis=1))
        for t, column in enumerate(seen.T, passed):
            self.shown[:, t % self.shown.shape[1]] += column
        np.fmin(self.lowest, np.fmin.reduce(Y, axis=1), out=self.lowest)
        np.fmax(self.highest, np.fmax.reduce(Y, axis=1), out=self.highest)
        self.fractional += (np.floor(Y) < Y).sum(axis=1)
