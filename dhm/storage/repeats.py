"""Whether some rows are ones that a fit has already taken in. The rows decide, not the file that they came in."""

import numpy as np
import pandas as pd

from dhm.data.records import Records
from dhm.design.history import History


def already_taken(history: History, rows: pd.DataFrame, late: str) -> bool:
    """Whether the fit has every one of these rows, as often as they occur here; under "replace", and no more."""
    schema, new = history.schema.read(rows, (history.first, history.last), onward=late == "error")
    if not new.size or new.period.max() > history.last:
        return False
    old = history.records.take(np.isin(history.records.cells(), new.cells()))
    if old.size < new.size:
        return False
    both = Records.joined([old, new])
    table = pd.DataFrame(
        np.column_stack([both.period, both.groups, both.y, both.values[:, : len(schema.spec.covariates)]])
    )
    kind = table.groupby(list(table), dropna=False, sort=False).ngroup().to_numpy()
    had, given = (np.bincount(part, minlength=kind.max() + 1) for part in np.split(kind, [old.size]))
    return bool(np.all(had == given if late == "replace" else had >= given))
