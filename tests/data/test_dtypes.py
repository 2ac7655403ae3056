"""Columns of unusual types, and labels that are spelt in more than one way."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.data.frames import Field
from dhm.data.hashing import hashed
from dhm.data.labels import Labels
from dhm.errors import DataWarning
from tests.frames import TERMS, close, known_model

pa = pytest.importorskip("pyarrow")

TERMS_USED = [TERMS["level"](None), TERMS["level"]("store"), dhm.Regression("x", initial=dhm.priors.Normal(0, 2))]
MODEL = known_model(TERMS_USED, "store")
DATA = pd.DataFrame({"t": np.arange(16) // 2, "store": [7, 8] * 8, "x": np.arange(16) % 3, "y": np.arange(16) % 5})
NEXT = pd.DataFrame({"t": [8], "x": [1]})


def arrow(values, kind):
    return pd.arrays.ArrowExtensionArray(pa.array(values).cast(kind))


def scored(data):
    forecast = MODEL.fit(data[:10]).update(data[10:14]).forecast(1, data)
    return forecast.score(data)[["mean", "sd", "actual"]]


@pytest.mark.parametrize("column", DATA)
@pytest.mark.parametrize(
    "convert",
    [
        lambda values: arrow(values.astype("int8"), pa.decimal128(9, 2)),
        lambda values: arrow(values, pa.uint8()),
        lambda values: arrow(values, pa.large_string()),
        lambda values: [(int, float, Decimal)[i % 3](value) for i, value in enumerate(values.tolist())],
        lambda values: values.astype("float16"),
    ],
)
def test_any_type_of_number_gives_the_same_forecast(column, convert):
    close(scored(DATA.assign(**{column: convert(DATA[column].to_numpy())})), scored(DATA))


@pytest.mark.parametrize(
    "times",
    [lambda t: t, lambda t: t.dt.tz_localize("Europe/Oslo"), lambda t: t.dt.date, lambda t: t.dt.to_period("D")],
)
def test_a_frame_read_with_the_arrow_backend_gives_the_same_forecast(times):
    data = DATA.assign(t=times(pd.to_datetime(DATA.t, unit="D")), store=list("ab") * 8, x=list("uvvu") * 4)
    stored = data.astype({"store": "category", "x": "category"}).to_parquet()
    close(scored(pd.read_parquet(io.BytesIO(stored), dtype_backend="pyarrow")), scored(data))


def test_arrow_dictionaries_may_differ_between_chunks_and_decimals_may_be_missing():
    chunks = pa.chunked_array([pa.array(part).dictionary_encode() for part in (["b", None], ["a", "b"])])
    prices = arrow([Decimal("0.10"), None, Decimal("19.99"), Decimal(1)], pa.decimal128(8, 2))
    frame = pd.DataFrame({"label": pd.arrays.ArrowExtensionArray(chunks), "price": prices})
    assert Labels().encode(Field(frame, "label").values)[0].tolist() == [1, -1, 0, 1]
    np.testing.assert_array_equal(Field(frame, "price").numbers(), [0.1, np.nan, 19.99, 1])


@pytest.mark.parametrize("spell", [str, float, Decimal, lambda label: f"{label}.0"])
@pytest.mark.parametrize("cut", [6, 10, 12])
def test_a_number_and_its_text_are_one_series(spell, cut):
    data = DATA.assign(store=pd.Series([*DATA.store[:cut], *map(spell, DATA.store[cut:])], dtype=object))
    close(scored(data), scored(DATA))


def test_codes_and_different_numbers_stay_apart():
    labels = pd.Series([7, "007", 2**60, str(2**60 + 1), "1.1", "1.10", "a", True], dtype=object)
    assert len(Labels().encode(labels)[1]) == len(labels)


@pytest.mark.parametrize(
    "labels", [("Oslo", "oslo"), ("Oslo", "Oslo "), ("a b", "a\u00a0b"), ("Br\u00e9st", "Bre\u0301st"), ("7", "7.0")]
)
def test_labels_that_look_alike_are_kept_apart_with_one_warning(labels):
    data = DATA.assign(store=labels * 8)
    with pytest.warns(DataWarning, match="'store' has both") as caught:
        fit = MODEL.fit(data[:10]).update(data[10:])
    assert len(caught) == 1 and len(fit.forecast(1, NEXT)) == 2


def test_equal_labels_go_to_one_partition():
    noon = pd.Timestamp("2024-01-01 12:00", tz="UTC")
    equals = [[7, 7.0, Decimal("7.00"), "7", "7.0"], [True, 1], [(1, "a"), (1.0, "a")], [noon, noon.tz_convert("CET")]]
    for labels in equals:
        assert len({hashed([pd.Series([label])])[0] for label in labels}) == 1
