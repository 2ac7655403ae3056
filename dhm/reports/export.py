"""A fit's draws in the form that other libraries read."""

from typing import Any

import pandas as pd

from dhm.reports.summary import require_draws


def _variable_names(names: list[str]) -> list[str]:
    """A `DataTree` reads "/" as a path, so it becomes "_". A name that is then taken gains more underscores."""
    taken, found = {"chain", "draw", *names}, []
    for name in names:
        if "/" in name:
            name = name.replace("/", "_")
            while name in taken:
                name += "_"
            taken.add(name)
        found.append(name)
    return found


def to_arviz(draws: pd.DataFrame, method: str, chains: int) -> Any:
    """See `Fit.to_arviz`. A variable that had to be renamed keeps dhm's name as its `long_name` attribute."""
    require_draws(draws, method)
    try:
        import arviz_base
    except ImportError:
        raise ImportError("to_arviz needs the package arviz-base. Install it, or dhm's arviz extra.") from None
    even = draws[draws.index.get_level_values("draw") < len(draws) // chains]
    names = list(zip(_variable_names(list(even)), even, strict=True))
    values = {variable: even[name].to_numpy().reshape(chains, -1) for variable, name in names}
    tree = arviz_base.from_dict({"posterior": values})
    for variable, name in names:
        if variable != name:
            tree["posterior"][variable].attrs["long_name"] = name
    return tree
