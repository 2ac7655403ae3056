"""A covariate's whole coefficient at some rows: the shared part and every field's, kriged to the rows' places."""

import numpy as np
import pandas as pd

from dhm.columns import Column, Derived
from dhm.design.history import History
from dhm.errors import ModelError
from dhm.explain.effects import EffectTable
from dhm.inference.posterior import Posterior
from dhm.predict.marginals.mixture import Mixture
from dhm.predict.states import mixed
from dhm.reports.effects import predictor, read_rows
from dhm.runtime.machine import serial_blas


class Slope:
    """One column's effects: it has several if it holds categories, or feeds several of the family's parameters."""

    def __init__(self, history: History, column: Column) -> None:
        schema, design, spec = history.schema, history.design, history.schema.spec
        self.contrasts = EffectTable.of(history, column, None).contrasts
        features = {name for names in self.contrasts.values() for name in names}
        self.channels = [c for c, factors in enumerate(design.channels) if features & set(factors)]
        self.fed = [
            name for j, name in enumerate(spec.fed) if j in np.array(design.predictors)[self.channels] % len(spec.fed)
        ]

        def is_own(each: Column | None) -> bool:
            return each is not None and bool(features & set(schema.expand(each)))

        self.terms = [i for i, term in enumerate(spec.terms) if any(map(is_own, (*term.inputs, term.times)))]
        self.needs: set[str] = set()  # the columns that the coefficient itself depends on
        for term in (spec.terms[i] for i in self.terms):
            others = term.inputs if is_own(term.times) else () if term.times is None else (term.times,)
            self.needs |= {name for each in others for name in (each.sources if isinstance(each, Derived) else [each])}
            self.needs |= set(term.groups)

    @serial_blas()
    def at(self, posterior: Posterior, frame: pd.DataFrame, contrast: str, fed: str) -> Mixture:
        """On the model's scale, for each response of each row."""
        schema, records, rows = read_rows(posterior.history, frame)
        features, x = schema.features(records), np.zeros_like(rows.x)
        for c in self.channels:
            factors = posterior.history.design.channels[c]
            for name in set(self.contrasts[contrast]) & set(factors):
                x[:, c] += np.prod([features[other] for other in factors if other != name], axis=0)
        if np.isnan(x).any():
            raise ModelError('This coefficient depends on a lag, which is not known here. Pass rows="stations".')
        asked = predictor(posterior, schema, rows._replace(x=x), fed)
        return mixed(posterior, asked.count, "smoothed", asked.moments)[0]
