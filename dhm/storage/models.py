"""Models from plain data. `format/description.py` builds their parts."""

from collections.abc import Mapping
from typing import Any

from dhm import models
from dhm.errors import ModelError
from dhm.model import Model
from dhm.storage.format.description import Builder, makers_in

MODELS = {"Model": Model} | makers_in(models, "panel lattice earthquake spde_ar1 extremes")


def build_model(description: Mapping[str, Any]) -> Model:
    """The model that some plain data describe, such as parsed TOML. A `kind` at the top names a recipe.

    Examples
    --------
    >>> build_model({"response": "y", "time": "t", "terms": [{"kind": "Level", "sd": 0.5}]}).terms
    (Level(sd=0.5),)
    """
    if not isinstance(description, Mapping):
        raise ModelError(f"A model's description must be a table, not {type(description).__name__}.")
    model: Model = Builder().part({"kind": "Model", **description}, MODELS, "")
    return model
