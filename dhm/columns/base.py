"""What every derived column is: some features, computed from a row's period, its series and its covariates."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from dhm.runtime.jit import Array, Index

# From periods to the first day of each, and the day after its last. It refuses times that are not dates.
Spans = Callable[[Index], tuple[Index, Index]]


class Context(NamedTuple):
    """What a derived column may know of each row."""

    period: Index  # 0 at the first row of the first fit; in units of time, if that is irregular
    shift: Callable[[float], Any]  # for a cycle's length, how many periods its clock has moved since then
    size: Any  # the row's series' typical size, if a column asks for it
    excess: Any  # and the sd of its noise beyond the panel's
    columns: dict[Hashable, Array]  # its covariates and lags
    spans: Spans
    settled: Any  # what `Derived.settle` gave at the first fit
    groups: Any = None  # from some columns to the code of its group by them


class Derived:
    """A column, or several, computed from a row's period and series."""

    needs_size = False
    flags = False  # whether its columns mark days, each with an effect of a plausible size
    scaled = False  # whether its columns together have a variance of 1, and suit coefficients of the data's own size

    @property
    def sources(self) -> tuple[str, ...]:
        """The columns that it is computed from."""
        return ()

    def settle(self, columns: dict[Hashable, Array]) -> Any:
        """Whatever it fixes at the first fit. Under the key None is the first response, on the model's scale."""
        return None

    def settle_dates(self, spans: Spans, last: int) -> Any:
        """The same, from the periods 0 to `last` alone."""
        return None

    @property
    def label(self) -> str:
        """Its name in a forecast's components."""
        return repr(self)

    def named(self, settled: Any) -> list[str]:
        """`names`, for one whose columns depend on what it has settled."""
        return self.names

    def contrasts(self, settled: Any) -> dict[str, list[str]]:
        """Each effect to report, with the columns whose coefficients add up to it."""
        return {name: [name] for name in self.named(settled)}

    def attributed(self, settled: Any, values: Array, contributions: Array) -> dict[str, Array]:
        """What its columns, (columns, rows), add to a predictor, under the names that a reader knows."""
        return {self.label: contributions.sum(axis=0)}

    @property
    def names(self) -> list[str]:
        """The name of each column."""
        raise NotImplementedError

    def values(self, context: Context) -> list[Array]:
        """Each column."""
        raise NotImplementedError


Column = str | Derived
Covariates = Column | Sequence[Column]
