"""Models from plain data. `format/description.py` builds their parts."""

from collections.abc import Mapping
from typing import Any

from dhm import models
from dhm.errors import ModelError
from dhm.model import Model
from dhm.models.ensembles import Ensemble, EnsembleModel
from dhm.storage.format.description import Builder, makers_in

MODELS = {"Model": Model, "Ensemble": Ensemble} | makers_in(models, "auto panel lattice earthquake spde_ar1 extremes")


def build_model(description: Mapping[str, Any]) -> Model | EnsembleModel:
    """The model that some plain data describe, such as parsed TOML. A `kind` at the top names a recipe.

    Examples
    --------
    >>> description = {"response": "y", "time": "year", "terms": [{"kind": "Level", "by": "store"}]}
    >>> dhm.storage.build_model(description).terms
    (Level(by='store'),)
    """
    if not isinstance(description, Mapping):
        raise ModelError(f"A model's description must be a table, not {type(description).__name__}.")
    model: Model | EnsembleModel = Builder(MODELS).part({"kind": "Model", **description}, MODELS, "")
    return model
