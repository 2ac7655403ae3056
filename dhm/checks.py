"""The combinations that a model refuses, each by name."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dhm.arguments import is_number
from dhm.columns import Derived, Lag
from dhm.errors import ModelError
from dhm.hierarchy.model import read_scale
from dhm.priors import Prior

if TYPE_CHECKING:
    from dhm.model import Model


def check_model(model: Model) -> None:
    """Raise a `ModelError` for the first fault."""
    _check_names(model)
    _check_family(model)
    read_scale(model.scale, len(model._responses))
    if len(model._responses) > 1:
        _check_several(model)


def _check_names(model: Model) -> None:
    labels = ["obs", *(term.label for term in model.terms)]
    for label in labels:
        if labels.count(label) > 1:
            raise ModelError(f"Two parts of the model are named {label!r}. Give a term another, with name=.")
    derived = (column for column in model._inputs if isinstance(column, Derived) and not isinstance(column, Lag))
    used = (model.time, *model._keys, *model._covariates, *(name for column in derived for name in column.sources))
    for response in model._responses:
        if response in used:
            raise ModelError(
                f"{response!r} is the response, so it cannot also be a time, a label or a covariate. "
                f"For its earlier values, use dhm.lag({response!r})."
            )
    if model.time in model._keys:
        raise ModelError(f"{model.time!r} is the time, so it cannot label groups. For a period's own effect use Noise.")


def _check_family(model: Model) -> None:
    family, kind = model.family, type(model.family).__name__
    for term in model.terms:
        fed = model._feeds(term)
        if any(name not in family.links for name in fed) or len(set(fed)) < len(fed):
            on = term.on[0] if len(term.on) == 1 else list(term.on)
            raise ModelError(
                f"{term.label} has on={on!r}, but a {kind}'s terms can feed only its {' or '.join(family.links)}."
            )
    releasing = [term.label for term in model.terms if term._releases]
    if len(releasing) + bool(model._lags) > 1 and releasing:
        raise ModelError(f"{releasing[0]} has a release, which cannot be combined with lag() or with another release.")
    if releasing and len(model._terms) > len(model.terms):
        raise ModelError(f"{releasing[0]} has a release, so the Gaussian's by= cannot be a structure. Use Noise(by=).")
    if model._gaussian:
        return
    for name in model._fed:
        if getattr(family, name, None) is not None:
            raise ModelError(f"{kind}'s {name} is given, but a term also feeds it. Leave out one or the other.")
    if model.transform is not None:
        raise ModelError(f"transform is for a Gaussian response, and {kind} has its own link. Leave it out.")
    if model._needs_size:
        raise ModelError(f"size() is for a Gaussian response. Under {kind}, give each series an Intercept(by=).")
    for term in model.terms:
        if term.discount is not None:
            raise ModelError(f"{term.label} has a discount, which defines no prior for a {kind} response. Give sd=.")


def _is_fixed(size: Any) -> bool:
    return any(map(_is_fixed, size)) if isinstance(size, tuple) else is_number(size) and bool(np.any(size))


def _check_several(model: Model) -> None:
    if "response" in (model.time, *model._keys):
        raise ModelError("Results name each of several responses in a column 'response'. Rename your own.")
    if model._needs_size:
        raise ModelError("size() is the size of one response. With several, give times= a column of your own.")
    if coupled := [term.label for term in model.terms if term.coupled]:
        raise ModelError(f"{coupled[0]} is a VAR, which takes one response. Fit each on its own.")
    noise = [model.family] if model._gaussian else []
    if any(isinstance(size, Prior) for family in noise for size in (family.sd, family.variance)):
        raise ModelError(
            "With several responses, their covariance `scale` is the size of the noise, so a learned sd beside it "
            "could not be told apart. Leave out the Gaussian's sd, and put the prior on scale=."
        )
    for part in (*model.terms, *noise) if model.scale is None else ():
        for name in ("sd", "variance", "spread", "slope_sd")[: 2 if part is model.family else 4]:
            if _is_fixed(getattr(part, name, None)):
                raise ModelError(
                    f"{getattr(part, 'label', 'The Gaussian')} has a numeric {name}, but with several responses "
                    "every sd is a ratio to their unknown scale. To mean that, give "
                    f"scale=priors.InverseWishart(df, S); otherwise leave {name} out, to be learned."
                )
