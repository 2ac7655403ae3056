import numpy as np
import pandas as pd
import pytest

from dhm.reports.export import to_arviz


def test_names_with_a_slash_reach_arviz_and_stay_apart():
    pytest.importorskip("arviz_base")
    names = ["level[a/b].sd", "level[a_b].sd", "x/y_z", "x_y/z"]
    index = pd.MultiIndex.from_product([range(2), range(5)], names=["chain", "draw"])
    draws = pd.DataFrame(np.arange(40.0).reshape(10, 4), index, names)
    found = to_arviz(draws, "gibbs", 2).posterior.data_vars
    assert list(found) == ["level[a_b].sd_", "level[a_b].sd", "x_y_z", "x_y_z_"]
    for name, (variable, values) in zip(names, found.items(), strict=True):
        assert values.attrs.get("long_name", variable) == name
        np.testing.assert_array_equal(values, draws[name].unstack())
