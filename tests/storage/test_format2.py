import numpy as np
import pandas as pd
import pytest

import dhm
from tests.storage.format2.make import CASES, HERE, results


@pytest.mark.filterwarnings("ignore::dhm.InferenceWarning")
@pytest.mark.parametrize("name", CASES)
def test_files_of_the_second_format_still_forecast_and_update(name):
    rows, expected = (pd.read_csv(HERE / f"{name}.{ending}.csv") for ending in ("rows", "expected"))
    fit = dhm.load(HERE / f"{name}.dhm")
    found = results(fit, rows)
    assert list(found) == list(expected)
    assert fit.series().status.tolist().count("retired") == (CASES[name][2] == 3)
    for column, values in expected.items():
        if values.dtype.kind == "f":
            # The banks are in single precision, whose rounding depends on the processor.
            np.testing.assert_allclose(found[column], values, rtol=1e-3 if name.startswith("auto") else 1e-5)
        else:
            assert found[column].astype(str).tolist() == values.astype(str).tolist()
