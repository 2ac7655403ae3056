"""Which models can be fitted to a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn

from dhm.columns import Broken, Derived
from dhm.errors import ModelError

if TYPE_CHECKING:
    from dhm.model import Model


def unsupported(what: str, remedy: str = "Use a pandas DataFrame, from .compute(), if the rows fit.") -> ModelError:
    """The error for something that a fit to a Dask DataFrame does not do."""
    return ModelError(f"A fit to a Dask DataFrame does not support {what}. {remedy}")


def refusal(*reason: str) -> Callable[..., NoReturn]:
    """A method that raises `unsupported`, whatever it is given."""

    def refuse(*_: Any, **__: Any) -> NoReturn:
        """Not available for a fit to a Dask DataFrame."""
        raise unsupported(*reason)

    return refuse


def require_pooled_panel(model: Model) -> None:
    """Refuse a model unless its series are Gaussian, and independent given a few shared states."""
    if not model.series:
        raise unsupported("a model without series=", "Name the columns that identify a series.")
    if (obstacle := next(_obstacles(model), None)) is not None:
        raise unsupported(obstacle)
    if not any(model._grouping_of(term.by) == 0 for term in model.terms):
        raise unsupported("a model with no term for each series", f"Add one, such as Level(by={list(model.series)}).")


def _obstacles(model: Model) -> Iterator[str]:
    if not model._gaussian:
        yield f"the family {type(model.family).__name__}"
    elif model.family.by:
        yield "Gaussian(by=), noise that differs between groups"
    if len(model._responses) > 1:
        yield "several responses"
    for term in model.terms:
        if term.coupled or term.structure or getattr(term.by, "lattice", None):
            yield f"{term.label}, whose copies are laid out by {type(term.by).__name__}"
        elif term.discount is not None:
            yield f"the discount of {term.label}"
        elif set(term.groups or ()) > set(model.series):
            yield f"{term.label}, whose groups are finer than the series"
    for column in model._inputs:
        if isinstance(column, Derived) and (column in model._lags or _needs_all_rows(column)):
            yield repr(column)


def _needs_all_rows(column: Derived) -> bool:
    return column.at is None if isinstance(column, Broken) else type(column).settle is not Derived.settle
