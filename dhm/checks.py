"""The combinations that a model refuses, each by name."""

from typing import Any

import numpy as np

from dhm.arguments import is_number
from dhm.columns import Derived, Excess, Lag, Occasions, Size
from dhm.errors import ModelError
from dhm.families import GPD, Censored, Multinomial
from dhm.families.base import constant_of
from dhm.hierarchy.model import read_scale
from dhm.priors import Prior
from dhm.spec import ModelSpec
from dhm.terms import Regression


def check_model(spec: ModelSpec) -> None:
    """Raise a `ModelError` for the first fault."""
    _check_names(spec)
    _check_family(spec)
    _check_combinations(spec)
    read_scale(spec.scale, len(spec.responses))
    if len(spec.responses) > 1:
        _check_several(spec)


def _check_names(spec: ModelSpec) -> None:
    labels = ["obs", *(term.label for term in spec.terms)]
    for label in labels:
        if labels.count(label) > 1:
            raise ModelError(f"Two parts of the model are named {label!r}. Give a term another, with name=.")
    derived = (column for column in spec.inputs if isinstance(column, Derived) and not isinstance(column, Lag))
    used = (spec.time, *spec.keys, *spec.covariates, *(name for column in derived for name in column.sources))
    for response in spec.responses:
        if response in used:
            raise ModelError(
                f"{response!r} is the response, so it cannot also be a time, a label or a covariate. "
                f"For its earlier values, use dhm.lag({response!r})."
            )
    for term in (term for term in spec.terms if isinstance(term, Regression)):
        for column, _ in (pair for pair in term.baseline or () if spec.baselines[pair[0]] != pair[1]):
            raise ModelError(f"Two terms give {column!r} different baselines. A model has one for each column.")
    for lead in (own for own in spec.leads if own.column in spec.responses):
        raise ModelError(f"{lead!r} is of the response, whose future is what is forecast. Lead a covariate.")
    titles = [column._title for column in spec.inputs if isinstance(column, Occasions)]
    for title in (title for title in titles if titles.count(title) > 1):
        raise ModelError(f"The model has two different calendars of {title}. Use one, in every term that needs it.")
    if spec.time in spec.keys:
        raise ModelError(f"{spec.time!r} is the time, so it cannot label groups. For a period's own effect use Noise.")


def _check_family(spec: ModelSpec) -> None:
    family, kind = spec.family, type(spec.family).__name__
    for term in spec.terms:
        fed = spec.feeds(term)
        if any(name not in family.links for name in fed) or len(set(fed)) < len(fed):
            on = term.on[0] if len(term.on) == 1 else list(term.on)
            raise ModelError(
                f"{term.label} has on={on!r}, but a {kind}'s terms can feed only its {' or '.join(family.links)}."
            )
    releasing = [term.label for term in spec.terms if term._releases]
    if len(releasing) + bool(spec.lags) > 1 and releasing:
        raise ModelError(f"{releasing[0]} has a release, which cannot be combined with lag() or with another release.")
    if releasing and len(spec.all_terms) > len(spec.terms):
        raise ModelError(f"{releasing[0]} has a release, so the Gaussian's by= cannot be a structure. Use Noise(by=).")
    if spec.gaussian:
        return
    if isinstance(family, Multinomial) and len(spec.responses) < 2:
        raise ModelError("Multinomial splits a total among several responses. List them all, or use Binomial(trials=).")
    kind = f"Censored {type(family.family).__name__}" if isinstance(family, Censored) else kind
    for name in spec.fed:
        if constant_of(family, name) is not None:
            raise ModelError(f"{kind}'s {name} is given, but a term also feeds it. Leave out one or the other.")
    if spec.model.transform is not None and not family.additive:
        raise ModelError(
            f"transform is for a Gaussian or StudentT response, and {kind} has its own link. Leave it out."
        )
    if spec.needs_size and not family.additive:
        raise ModelError(
            f"size() is for a Gaussian or StudentT response, as excess() is. Under {kind}, use Intercept(by=)."
        )
    for term in spec.terms:
        if term.discount is not None:
            raise ModelError(f"{term.label} has a discount, which defines no prior for a {kind} response. Give sd=.")


def _check_combinations(spec: ModelSpec) -> None:
    """Irregular times, factors and noise that changes each go with only some of the rest."""
    if spec.model.time_unit is not None and not spec.irregular:
        raise ModelError('time_unit is for a model with freq="irregular". Add that, or leave it out.')
    several, tied = len(spec.responses) > 1, [term for term in spec.all_terms if term.structure or term.coupled]
    fields = {f"{term.label}, a field that changes": not term.constant for term in tied}
    shared = {
        "several responses": several,
        "a Gaussian whose by= is a structure": len(spec.all_terms) > len(spec.terms),
    }
    scaled = {"scale=": spec.scale is not None}
    counted = (column for column in spec.inputs if isinstance(column, Lag | Size | Excess | Occasions))
    obstacles: dict[str, Any] = {
        'freq="irregular"': spec.irregular
        and shared
        | fields
        | {f"{column!r}, which counts periods": True for column in counted}
        | {f"the discount of {term.label}": term.discount is not None for term in spec.terms}
        | {f"{term.label}, which feeds several parameters": len(term.on or ()) > 1 for term in spec.terms}
        | {"a Gaussian's discount": spec.drift is not None, "a GPD": isinstance(spec.family, GPD)},
        "Factor": bool(spec.factors)
        and shared
        | fields
        | scaled
        | {f"the family {type(spec.family).__name__}": not spec.gaussian}
        | {f"the discount of {term.label}": term.discount is not None for term in spec.terms},
        "Gaussian(known_sd=)": spec.gaussian and spec.family.known and shared | scaled,
        "Gaussian(follows=)": spec.follows and shared | {f"{column!r}": column in spec.lags for column in spec.follows},
        "Gaussian(discount=)": spec.drift is not None and shared | {"known_sd=": bool(spec.family.known)},
    }
    for part, found in obstacles.items():
        for other in (other for other, present in (found or {}).items() if present):
            raise ModelError(f"{part} cannot be combined with {other}. Leave out one or the other.")


def _is_fixed(size: Any) -> bool:
    return any(map(_is_fixed, size)) if isinstance(size, tuple) else is_number(size) and bool(np.any(size))


def _check_several(spec: ModelSpec) -> None:
    if "response" in (spec.time, *spec.keys):
        raise ModelError("Results name each of several responses in a column 'response'. Rename your own.")
    if spec.needs_size:
        raise ModelError("size() is the size of one response, as is excess(). With several, use a column of your own.")
    if coupled := [term.label for term in spec.terms if term.coupled]:
        raise ModelError(f"{coupled[0]} is a VAR, which takes one response. Fit each on its own.")
    noise = [spec.family] if spec.gaussian else []
    if any(isinstance(size, Prior) for family in noise for size in (family.sd, family.variance)):
        raise ModelError(
            "With several responses, their covariance `scale` is the size of the noise, so a learned sd beside it "
            "could not be told apart. Leave out the Gaussian's sd, and put the prior on scale=."
        )
    for part in (*spec.terms, *noise) if spec.scale is None else ():
        for name in ("sd", "variance", "spread", "slope_sd")[: 2 if part is spec.family else 4]:
            if _is_fixed(getattr(part, name, None)):
                raise ModelError(
                    f"{getattr(part, 'label', 'The Gaussian')} has a numeric {name}, but with several responses "
                    "every sd is a ratio to their unknown scale. To mean that, give "
                    f"scale=priors.InverseWishart(df, S); otherwise leave {name} out, to be learned."
                )
