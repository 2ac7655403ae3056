"""Data drawn from a model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dhm.arguments import Seed
from dhm.columns.loadings import LoadingTable
from dhm.data.frames import require_frame
from dhm.data.schema import Schema
from dhm.design.history import History
from dhm.design.parameter_space import ParameterSpace
from dhm.errors import ModelError
from dhm.predict.cascade import Cascade
from dhm.predict.feedback import Feedback
from dhm.runtime.jit import Array
from dhm.spec import ModelSpec
from dhm.statespace.kalman.noncentered import NonCenteredStates, predictors
from dhm.statespace.system.equations import Rows, System


def simulate(spec: ModelSpec, rows: pd.DataFrame, seed: Seed) -> pd.DataFrame:
    """Run the model's equations forward. This shares no code with the filters, so tests can hold one to the other.

    Loadings on factors are standard normal.
    """
    if spec.drift is not None:
        raise ModelError(
            "The Gaussian has a discount, which needs data to set its variance. To simulate, leave it out."
        )
    for term in spec.terms:
        if term.discount is not None:
            raise ModelError(
                f"{term.label} has a discount, which needs data to set its variance. To simulate, give sd=."
            )
    schema, records = Schema.of(spec, require_frame(rows, "rows"), response=False)
    rng = np.random.default_rng(seed)
    for column in spec.factors.values():
        count, k = len(schema.groups[spec.grouping_of(column.by) or 0]), column.k
        table = rng.standard_normal((count + 1, k)), np.zeros((count + 1, k, k)), np.eye(k), np.ones(count)
        schema = replace(schema, settled=schema.settled | {column: LoadingTable(*table, 0)})
    history = History.of(schema, records)
    space = ParameterSpace.of(history)
    values, prior = space.draw(rng), space.integrated
    roots = None if prior is None else prior.roots(rng, 1)
    system, records = space.system(values), history.records
    feedback = Cascade(history, schema, records, 0) if spec.releases else Feedback(history.design, schema, records, 0)
    found = _predictors(system, history, feedback.rows, None if roots is None else roots[0], rng)
    scatter = space.observation.scatter(values, schema, history.records, None)
    y = feedback.run(system, found[:, :, None], lambda at, eta: scatter.draw(at, eta, roots, rng))[1]
    result = rows.assign(**dict(zip(spec.responses, y[:, :, 0].T, strict=True)))
    drawn = space.report(values)
    if roots is not None and space.scale is not None:
        drawn |= space.scale.report(np.squeeze(roots[0] @ roots[0].T))
    result.attrs = rows.attrs | {"parameters": {name: float(value) for name, value in drawn.items()}}
    return result


def _predictors(system: System, history: History, rows: Rows, root: Array | None, rng: np.random.Generator) -> Array:
    """(rows, predictors). `root` is that of a common scale which is not among the system's own variances."""
    innovations, design = NonCenteredStates(system, history.n_units, history.periods), history.design
    normals = [innovations.normals(rng) for _ in range(system.responses)]
    found = []
    for j, weights in enumerate(np.ones((1, 1)) if root is None else root):
        own = system if system.responses == 1 else system.combined(np.eye(system.responses)[j])
        mixed = [np.tensordot(weights, each, 1) for each in zip(*normals, strict=True)]
        paths = NonCenteredStates(own, history.n_units, history.periods).states(mixed)
        for chosen in np.eye(design.width * len(design.fed)):
            found.append(predictors(own, paths, rows._replace(x=rows.x * chosen[design.predictors])))
    return np.column_stack(found)
