"""The manual's example in statsforecast's layout: `utilsforecast` gives the scores that dhm does."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

PAGE = (Path(__file__).parents[2] / "docs" / "ecosystem.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def example():
    (code,) = (code for code in re.findall(r"```python\n(.*?)```", PAGE, re.S) if "utilsforecast" in code)
    exec(code, names := {})
    return names


def test_its_scores_are_those_of_dhm(example):
    ours = example["fit"].forecast(7).score(example["test"], 0.8).assign(error=lambda own: own["error"].abs())
    ours = ours.groupby("unique_id")[["error", "covered"]].mean()
    theirs = example["scores"].pivot(index="unique_id", columns="metric", values="dhm")
    assert len(example["forecasts"]) == 35
    np.testing.assert_allclose(theirs[["mae", "coverage_level80"]], ours)
    # The series are a weekly ramp, plus noise that is uniform from 0 to 0.5. No forecast can expect less than 0.125.
    assert theirs["mae"].mean() < 0.2


def test_a_polars_frame_in_that_layout_joins_and_scores_alike(example):
    series = example["generate_series"](5, min_length=70, max_length=90, equal_ends=True, engine="polars")
    held = pl.col("ds") >= example["test"]["ds"].min()
    found = example["fit"].model.fit(series.filter(~held)).forecast(7).to_frame(0.8).rename(example["names"])
    scores = example["evaluate"](series.join(found, on=["unique_id", "ds"]), [example["mae"]], models=["dhm"])
    np.testing.assert_allclose(scores["dhm"].mean(), example["scores"].query("metric == 'mae'")["dhm"].mean())
