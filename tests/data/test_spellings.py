"""Numbers and times written as text in a frame."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dhm
from dhm.data.frames import Field
from dhm.data.time.stamps import read_times, write_times
from tests.frames import TERMS, close, known_model, same_tables

MODEL = known_model([TERMS["level"](None)], None)


def field(values):
    return Field(pd.DataFrame({"x": values}), "x")


def series(times):
    return pd.DataFrame({"t": times, "y": np.sin(np.arange(len(times)))})


@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=8),
    st.sampled_from([",.", ".,", " ,", "\xa0,", "\u202f.", "'.", "’."]),
)
def test_numbers_are_read_under_any_pair_of_marks(cents, marks):
    texts = [f" {n / 100:,.2f} ".translate(str.maketrans(",.", marks)) for n in cents]
    assert field(texts).numbers().tolist() == [n / 100 for n in cents]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8))
def test_every_digit_of_a_float_survives(values):
    assert field(list(map(repr, values))).numbers().tolist() == values


def test_dressed_numbers():
    texts = ["(1.5)", "2.5-", "−3", "$1,200", "-$4", "12%", "23.6*", "１２", "1,23,456.5", "1E3", "", None, 7]
    expected = [-1.5, -2.5, -3, 1200, -4, 0.12, 23.6, 12, 123456.5, 1000, np.nan, np.nan, 7]
    np.testing.assert_array_equal(field(texts).numbers(), expected)


@pytest.mark.parametrize("text", ["1,2,3", "12 34", "1_000", "10²", "(5", "--5", "5 kg", "€5", "1.2.3", "1,5", "inf"])
def test_what_is_not_surely_a_number_is_named(text):
    with pytest.raises(dhm.DataError, match=r"\(row 2\)"):
        field(["$1.5", "2.5", text]).numbers()


def test_a_comma_before_three_digits_needs_other_evidence():
    assert field(["1,234", "0,5"]).numbers()[0] == 1.234
    assert field(["1,234", "1,000,000"]).numbers()[0] == 1234
    with pytest.raises(dhm.DataError, match="'1,234'.*decimal="):
        field(["1,234", "12"]).numbers()


def test_text_numbers_fit_as_numbers_but_codes_and_categoricals_stay_categories():
    model = known_model([TERMS["level"](None), dhm.Regression("x", initial=dhm.priors.Normal(0, 2))], None)
    data = series(range(4)).assign(y=[1234.5, 12, np.nan, 3], x=[0.5, 1000, 2, 3])
    text = data.assign(y=["1,234.5", " 12 ", "", "3"], x=["0,5", "1 000", "2", "3"])
    close(model.fit(text).loglik, model.fit(data).loglik)
    for labels in (["007", "12"], ["1", "5+"], ["NA", "NA"], pd.Categorical(["1", "2"])):
        assert not field(labels).is_numeric
    with pytest.raises(dhm.DataError, match="'x' has 'n/a'"):
        model.fit(data.assign(x=["1", "2", "n/a", "4"]))


FORMS = ["%d.%m.%Y", "%m/%d/%y", "%d-%b-%y", "%B %d, %Y", "%Y/%m/%d", "%d %B %Y %H:%M", "%m/%d/%Y %I:%M:%S %p"]


@given(st.lists(st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2060, 1, 1))), st.sampled_from(FORMS))
def test_dates_agree_with_strptime_and_are_written_back_as_given(stamps, form):
    texts = [stamp.strftime(form) for stamp in (datetime.datetime(2021, 1, 25), *stamps)]
    times = read_times(field(texts))
    assert list(times.distinct[times.positions]) == [datetime.datetime.strptime(text, form) for text in texts]
    assert list(write_times(times.distinct, times.style)[times.positions]) == texts


@pytest.mark.parametrize(
    ("expected", "texts"),
    [
        ("2021-03", ["Mar-21", "march 2021", "3/2021", "2021M03", "März 2021", "marzo de 2021", "2021-3", "Mar '21"]),
        ("2021Q3", ["Q3 2021", "2021-q3", "3Q21", "Q3/21", "2021 Qtr 3"]),
        ("2021-03-01 00:00:00", ["1st March 2021", "Monday, March 1, 2021", "2021-W09", "1. Mär. 2021", "01MAR2021"]),
        ("2021-03-01 00:00:00", ["2021-02-28 24:00", "2021-3-1 12:00 am", "2021-03-01T00:00:00.000"]),
    ],
)
def test_other_spellings_may_share_a_column(expected, texts):
    assert set(map(str, read_times(field(texts)).distinct)) == {expected}


@pytest.mark.parametrize("text", ["2021-02-30", "Jan 24", "now", "2021Q5", "2021-W53", "2021-01-01 25:00", "2021-03"])
def test_what_is_not_surely_a_time_is_named(text):
    with pytest.raises(dhm.DataError, match=r"\(row 2\)"):
        read_times(field(["2021-01-01", "2021-01-02", text]))


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
@pytest.mark.parametrize(
    "times",
    [
        pd.date_range(end="2025-04-03", periods=9),
        pd.date_range(end="2025-03-04", periods=9),
        pd.date_range(end="2025-04-01", periods=9, freq="MS"),
        pd.period_range(end="2025-04", periods=9, freq="M"),
    ],
)
def test_a_fits_calendar_settles_day_and_month(times, form):
    data = series(times)
    fit, new = MODEL.fit(data[:8]), data[8:]
    stamps = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    same_tables(fit.update(new.assign(t=stamps[8:].strftime(form))).states("level"), fit.update(new).states("level"))


def test_a_calendar_does_not_choose_between_two_far_dates():
    fit = MODEL.fit(series(pd.date_range("2025-01-01", periods=9)))
    with pytest.raises(dhm.DataError, match="day or month first.*dayfirst="):
        fit.update(series(["03/04/2025"]))
