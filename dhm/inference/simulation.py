"""Data drawn from a model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dhm.data.frames import require_frame
from dhm.data.history import History
from dhm.data.schema import Schema
from dhm.errors import ModelError
from dhm.inference.space import Space
from dhm.statespace.hierarchy import read_scale
from dhm.statespace.roots import root_of
from dhm.statespace.table import sort_by

if TYPE_CHECKING:
    from dhm.model import Model


def simulate(model: Model, rows: pd.DataFrame, seed: Any) -> pd.DataFrame:
    """Run the model's equations forward. This shares no code with the filters, so tests can hold one to the other."""
    for term in model.terms:
        if term.discount is not None:
            raise ModelError(
                f"{term.label} has a discount, which needs data to set its variance. To simulate, give sd=."
            )
    schema, records = Schema.of(model, require_frame(rows, "rows"), response=False)
    history, rng = History.of(schema, records), np.random.default_rng(seed)
    space = Space.of(history)
    values, prior = space.draw(rng), read_scale(model.scale)
    scale = 1.0 if prior is None else float(prior.draw(rng, 1)[0])
    system, data, sd = space.system(values), history.design.rows(schema, records, 0), np.sqrt(scale)
    y = sd * np.sqrt(system.V[data.noise]) * rng.standard_normal(data.t.size)
    periods = np.split(sort_by(data.t), np.cumsum(np.bincount(data.t))[:-1])
    for b, (block, F, copies) in enumerate(zip(system.blocks, system.layout.F, history.copies, strict=True)):
        shape, root = (copies, block.m0.size), sd * root_of(block.W)
        channels = slice(*system.layout.channels[b : b + 2])
        state = block.m0 + sd * rng.standard_normal(shape) @ root_of(block.C0).T
        for at in periods:
            state = state @ block.G.T + rng.standard_normal(shape) @ root.T
            y[at] += (data.x[at, channels] @ F * state[data.copy[at, b]]).sum(axis=1)
    result = rows.assign(**{model.response: model._transform.inverse(y)})
    drawn = space.report(values) | ({} if prior is None else {"scale": scale})
    result.attrs = rows.attrs | {"parameters": {name: float(value) for name, value in drawn.items()}}
    return result
