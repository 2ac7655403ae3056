import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dhm
from dhm.families import Gaussian
from dhm.priors import InverseGamma, Normal
from tests.frames import Oracle, close

# The model's options, the factor on every true sd, and the inverse of the transform.
VARIANTS = {
    "plain": ({}, 1.0, lambda y: y),
    "log": ({"transform": "log"}, 1.0, np.exp),
    "scale": ({"scale": InverseGamma(2, 2)}, 5.0, lambda y: y),
}


def model(series="store", **options):
    terms = [dhm.Level(sd=0.2, initial=Normal(0, 5)), dhm.Level(by=series, sd=0.2, spread=1.0)]
    return dhm.Model("y", terms, time="t", series=series, family=Gaussian(sd=1.0), **options)


def clean(stores=6, periods=40):
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(periods), range(stores)], names=["t", "store"]).to_frame(False)
    levels = rng.normal(0, 0.2, (periods, stores + 1)).cumsum(axis=0)
    y = levels[:, :1] + levels[:, 1:] + rng.normal(size=stores) + rng.normal(size=(periods, stores))
    return rows.assign(y=y.ravel())


def planted():
    data = clean()
    t, store = data.t, data.store
    surprises = 9 * ((store == 0) & (t == 34)) - 9 * ((store == 2) & (t >= 35)) + 9 * ((store == 4) & (t == 39))
    return data.assign(y=data.y + surprises)


def verdicts(table):
    return set(zip(table.t, table.store, table.verdict, strict=True))


@pytest.mark.parametrize("variant", VARIANTS)
def test_planted_surprises_get_their_verdicts(variant):
    options, size, inverse = VARIANTS[variant]
    data = planted().assign(y=lambda rows: inverse(size * rows.y))
    table = model(**options).fit(data).monitor()
    # Weaker alarms may follow by chance. Their rate has a test of its own.
    assert verdicts(table[:3]) == {(34, 0, "outlier"), (35, 2, "shift"), (39, 4, "outlier or shift")}
    assert table.log_odds.is_monotonic_decreasing
    close(table.actual, table.merge(data, on=["t", "store"]).y)


@pytest.mark.parametrize("variant", VARIANTS)
def test_clean_data_give_few_alarms(variant):
    options, size, inverse = VARIANTS[variant]
    data = clean(200).assign(y=lambda rows: inverse(size * rows.y))
    # At odds of 100, each of the two directions raises less than one false alarm in 100 values.
    assert len(model(**options).fit(data).monitor(20)) < 0.01 * 200 * 20


@pytest.mark.parametrize("variant", ["plain", "scale"])
def test_errors_are_those_of_the_joint_normal(variant):
    data, known = planted().sample(frac=0.8, random_state=0), model(**VARIANTS[variant][0])
    table, oracle = known.fit(data).monitor(100, odds=3), Oracle(known, data)
    assert len(table) > 5
    for i in range(len(table)):
        row = table[i : i + 1]
        law = oracle.given(row, row.t.item() - 1)
        close(row.expected, law.mean)
        close(row.z, np.sign(row.z) * stats.norm.isf(law.marginals.sf(law.mean + abs(row.actual - law.mean))))


def test_expected_values_are_in_the_datas_units():
    data = planted()
    logged = model(transform="log").fit(data.assign(y=np.exp(data.y))).monitor()
    close(np.log(logged.expected), model().fit(data).monitor().expected)


def test_the_next_value_settles_a_verdict():
    data = planted()
    for until, expected in ((34, "outlier or shift"), (35, "outlier")):
        fit = model().fit(data[data.t < 30]).update(data[data.t.between(30, until)])
        assert (34, 0, expected) in verdicts(fit.monitor())


def test_verdicts_reach_across_gaps():
    data = planted()
    assert {(34, 0, "outlier"), (35, 2, "shift")} <= verdicts(model().fit(data[~data.t.isin([36, 37])]).monitor())


def test_only_recent_periods_are_searched():
    assert set(model().fit(planted()).monitor(1).t) == {39}


def test_nothing_to_report_is_an_empty_table():
    data = clean()
    table = model().fit(data.assign(y=data.y.where(data.t < 30))).monitor()
    assert table.empty
    assert list(table) == ["t", "store", "actual", "expected", "z", "log_odds", "verdict"]


@pytest.mark.parametrize("term", [dhm.Level(), dhm.Level(discount=0.9)])
def test_one_series_with_learned_variances(term):
    table = dhm.Model("y", [term], time="t").fit(planted().query("store == 0"), seed=1).monitor()
    assert list(zip(table.t, table.verdict, strict=True)) == [(34, "outlier")]


@pytest.mark.parametrize("arguments", [{"periods": 0}, {"periods": 2.5}, {"odds": 1}, {"odds": "x"}, {"odds": np.nan}])
def test_bad_arguments_are_named(arguments):
    with pytest.raises(dhm.ModelError, match=next(iter(arguments))):
        model().fit(clean()).monitor(**arguments)
