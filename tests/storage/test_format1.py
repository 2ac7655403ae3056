import numpy as np
import pandas as pd
import pytest

import dhm
from tests.storage.format1.make import HERE, SLIM, UNTOUCHED, WHOLE, results

FILES = sorted(HERE.glob("*.dhm"))


def test_no_file_has_gone_missing():
    assert len(FILES) == len(WHOLE) + len(UNTOUCHED) + len(SLIM)


@pytest.mark.filterwarnings("ignore::dhm.InferenceWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_files_of_the_first_release_still_forecast_and_update(path):
    rows, expected = (
        pd.read_csv(path.with_suffix(ending), dtype={"site": str}, keep_default_na=False, na_values=[""])
        for ending in (".rows.csv", ".expected.csv")
    )
    fit = dhm.load(path)
    found = results(fit, rows)
    assert list(found) == list(expected)
    for name, column in expected.items():
        # An update iterates to a tolerance unless the family is Gaussian.
        loose = name.endswith("_updated") and not fit._spec.gaussian
        if column.dtype.kind == "f":
            np.testing.assert_allclose(found[name], column, rtol=0.02 if loose else 1e-5)
        else:
            assert found[name].astype(str).tolist() == column.tolist()
