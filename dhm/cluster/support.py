"""Which models can be fitted to a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Iterator

from dhm.columns import Broken, Derived
from dhm.spec import ModelSpec
from dhm.support import DISTRIBUTED


def require_separable(spec: ModelSpec) -> None:
    """Refuse a model whose rows cannot be read series by series, or period by period."""
    if not spec.series:
        raise DISTRIBUTED.error("a model without series=", "Name the columns that identify a series.")
    for column in spec.inputs:
        if isinstance(column, Derived) and (column in spec.leads or _needs_all_rows(column)):
            raise DISTRIBUTED.error(repr(column))


def require_pooled_panel(spec: ModelSpec) -> None:
    """Refuse a model unless its series are Gaussian, and independent given a few shared states."""
    require_separable(spec)
    if (obstacle := next(_obstacles(spec), None)) is not None:
        raise DISTRIBUTED.error(obstacle)
    if not any(spec.grouping_of(term.by) == 0 for term in spec.terms):
        raise DISTRIBUTED.error(
            "a model with no term for each series", f"Add one, such as Level(by={list(spec.series)})."
        )


def _obstacles(spec: ModelSpec) -> Iterator[str]:
    if not spec.gaussian:
        yield f"the family {type(spec.family).__name__}"
    elif spec.family.by:
        yield "Gaussian(by=), noise that differs between groups"
    elif spec.row_noise or spec.drift:
        yield "a Factor" if spec.factors else "noise that changes from row to row"
    if spec.irregular:
        yield 'freq="irregular"'
    if len(spec.responses) > 1:
        yield "several responses"
    for term in spec.terms:
        if term.coupled or term.structure or getattr(term.by, "lattice", None):
            yield f"{term.label}, whose groups are laid out by {type(term.by).__name__}"
        elif term.discount is not None:
            yield f"the discount of {term.label}"
        elif set(term.groups or ()) > set(spec.series):
            yield f"{term.label}, whose groups are finer than the series"
    yield from map(repr, spec.lags)


def _needs_all_rows(column: Derived) -> bool:
    return column.at is None if isinstance(column, Broken) else type(column).settle is not Derived.settle
