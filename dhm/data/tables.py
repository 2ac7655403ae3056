"""The conventions of every frame that dhm returns."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from dhm.families.base import LOG, LOGIT
from dhm.spec import ModelSpec


def each_response(rows: pd.DataFrame, responses: tuple[str, ...]) -> pd.DataFrame:
    """With several responses, a copy of each row for each of them, named in the column "response"."""
    if len(responses) == 1:
        return rows
    return rows.iloc[np.arange(len(rows)).repeat(len(responses))].assign(response=list(responses) * len(rows))


def unit_of(spec: ModelSpec, response: str, fed: str) -> str:
    """What a predictor is measured in."""
    if spec.family.additive and fed == "mean":
        return response if spec.model.transform is None else f"transformed {response}"
    link = {LOG: "log ", LOGIT: "logit "}.get(spec.family.links[fed], "")
    return f"{link}{fed} of {response}"


def key_names(keys: Iterable[str], results: Collection[str]) -> dict[str, str]:
    """Each key column's name in a result: with the suffix "_key" if a result column has taken its own."""
    names: dict[str, str] = {}
    for key in keys:
        name = key
        while name in results or (name != key and name in keys):
            name = f"{name}_key"
        names[key] = name
    return names


def beside(keys: pd.DataFrame, results: Mapping[str, object]) -> pd.DataFrame:
    """Key columns, then result columns, on a fresh index."""
    named = {name: keys[key].array for key, name in key_names(list(keys.columns), results).items()}
    return pd.DataFrame(named | dict(results), copy=True)
