import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.families import Gaussian
from dhm.priors import HalfNormal, InverseGamma, Normal
from tests.frames import TERMS, Oracle, close, known_model, panel, same_tables

DATA = panel(np.random.default_rng(0), range(9), "abc", keep=0.85, missing=0.1)
EARLY, LATE = DATA[DATA.t < 6], DATA[DATA.t >= 6]
ASKED = panel(np.random.default_rng(1), [1, 4, 7, 10], "abc")


class Broken(Oracle):
    """A jump in some copies of a term adds an independent path, which starts from nothing."""

    def __init__(self, model, *batches, term, time, variance, groups=None):
        super().__init__(model, *batches)
        self.jump = term, time, variance, groups

    def _joint(self, rows, seen, state=None):
        (term, time, variance, groups), both = self.jump, pd.concat([rows, seen])
        mean, cov = super()._joint(rows, seen, state)
        G, labels = self.matrices(term)[0], self._labels(both, term.by)
        carried = np.array([np.linalg.matrix_power(G, max(t - time, 0)) * (t >= time) for t in both.t])
        Z = np.einsum("ip,ipq->iq", self.loadings(term, both), carried)
        Z *= 1 if groups is None else np.isin(labels, groups)[:, None]
        return mean, cov + Z @ variance @ Z.T * (labels[:, None] == labels)


def check(fit, oracle):
    close(fit.loglik, oracle.loglik)
    oracle.given(ASKED).check(fit.predict(ASKED).to_frame())
    future = ASKED[ASKED.t == 10]
    oracle.given(future).check(fit.predict(future).to_frame())


def everyday(**options):
    terms = [TERMS["level"](None), TERMS["trend"]("store"), TERMS["noise"](None), TERMS["level"](["store", "product"])]
    return known_model(terms, **options)


@pytest.mark.quick(every=7)
@pytest.mark.parametrize("time", [0, 3, 6, 7, 10])
@pytest.mark.parametrize("by", [None, "region", ["store", "product"]])
@pytest.mark.parametrize("kind", ["level", "damped", "seasonal", "intercept", "static", "ar1"])
def test_a_break_matches_the_joint_normal(kind, by, time):
    term = TERMS[kind](by, name="broken")
    model = known_model([TERMS["level"]("store"), term, TERMS["intercept"](None)])
    fit, p = model.fit(EARLY).add_break("broken", time, sd=2.0), len(Oracle(model, EARLY).matrices(term)[0])
    check(fit, Broken(model, EARLY, term=term, time=time, variance=4 * np.eye(p)))
    oracle = Oracle(model, EARLY, LATE, W={("broken", time): 4 * np.eye(p)})
    check(fit := fit.update(LATE), oracle)
    oracle.given(table := fit.states("broken"), state=term).check(table)


@pytest.mark.quick(every=3)
@pytest.mark.parametrize("scale", [None, InverseGamma(6, 4)])
@pytest.mark.parametrize("time", [3, 7])
@pytest.mark.parametrize(
    ("index", "groups", "labels"),
    [
        (1, "b", ["b"]),
        (1, ["a", "c"], ["a", "c"]),
        (1, ("a", "c"), ["a", "c"]),
        (3, ("a", "q"), ["a/q"]),
        (3, [("a", "q"), ("c", "p")], ["a/q", "c/p"]),
        (3, pd.DataFrame({"product": ["p"], "store": ["b"]}), ["b/p"]),
    ],
)
def test_only_the_chosen_groups_break(index, groups, labels, time, scale):
    model, sd = everyday(scale=scale), [3.0, 0.5] if index == 1 else [3.0]
    jump = {"term": model.terms[index], "time": time, "variance": np.diag(sd) ** 2, "groups": labels}
    fit = model.fit(EARLY).add_break(model.terms[index], time, groups, sd)
    check(fit, Broken(model, EARLY, **jump))
    check(fit.update(LATE), Broken(model, EARLY, LATE, **jump))


@pytest.mark.parametrize("kind", ["level", "intercept"])
def test_breaks_add_up_and_survive_earlier_rows(kind):
    model = known_model([TERMS[kind](None, name="a"), TERMS["static"](None, name="b")])
    first, earlier = DATA[DATA.t >= 2], DATA[DATA.t < 2]
    fit = model.fit(first).add_break("a", 4, sd=1).add_break("b", 5, sd=[0, 2, 0]).add_break("a", 4, sd=2)
    oracle = Oracle(model, first, earlier, W={("a", 4): 5.0, ("b", 5): np.diag([0, 4.0, 0])})
    check(fit := fit.update(earlier, late="add"), oracle)
    oracle.check_one_step(fit)
    close(fit.summary().loc["b.x", "mean"], fit.states("b").query("component == 'x'")["mean"].iloc[-1])


def stepped(size):
    t = np.arange(60)
    return pd.DataFrame({"t": t, "y": size * (t >= 40) + np.random.default_rng(0).normal(size=60)})


@pytest.mark.parametrize("term", [dhm.Level(sd=0.01), dhm.Intercept(), dhm.Level(discount=0.99)])
def test_a_default_break_forgets_the_past(term):
    data = stepped(20)
    fit = dhm.Model("y", [term], time="t", family=Gaussian(sd=1.0)).fit(data)
    found = fit.add_break(term, 40).forecast(1).to_frame()["mean"].item()
    assert found == pytest.approx(data.y[40:].mean(), abs=0.05)


def test_a_sampled_fit_relearns_after_a_break():
    data, grid = stepped(8), np.linspace(0.0025, 0.9975, 200)
    terms = [dhm.Level(sd=HalfNormal(0.5), initial=Normal(0, 5))]
    before = dhm.Model("y", terms, time="t", family=Gaussian(sd=1.0)).fit(data[:50], seed=1)
    found = before.add_break("level", 40, sd=10).update(data[50:]).summary().loc["level.sd"]
    t, density = data.t.to_numpy(), []
    for sd in grid:
        cov = 25 + sd**2 * (np.minimum.outer(t, t) + 1) + 100 * np.outer(t >= 40, t >= 40) + np.eye(60)
        density.append(-(np.linalg.slogdet(cov)[1] + data.y @ np.linalg.solve(cov, data.y) + (sd / 0.5) ** 2) / 2)
    expected = np.average(grid, weights=np.exp(density - np.max(density)))
    assert abs(found["mean"] - expected) < 4 * found["sd"] / found["ess"] ** 0.5
    assert before.summary().loc["level.sd", "lower"] > found["upper"]


@pytest.mark.parametrize("options", [{}, {"scale": InverseGamma(6, 4)}, {"series": None}])
def test_ignoring_is_a_fit_with_missing_values(options):
    model, rows = everyday(**options), EARLY.dropna()[:4]
    original = model.fit(EARLY)
    loglik, found = original.loglik, original.ignore(rows).update(LATE)
    expected = model.fit(EARLY.assign(y=EARLY.y.mask(EARLY.index.isin(rows.index)))).update(LATE)
    close(found.loglik, expected.loglik)
    same_tables(found.predict(ASKED).to_frame(), expected.predict(ASKED).to_frame())
    same_tables(found.one_step(), expected.one_step())
    assert original.loglik == loglik


@pytest.mark.parametrize("key", ["store", "z"])
@pytest.mark.parametrize(
    "times", [pd.RangeIndex(60), pd.period_range("2000", periods=60, freq="Q"), pd.date_range("2000", periods=60)]
)
def test_the_monitors_rows_will_do(key, times):
    data = stepped(0).assign(t=times, **{key: "a"})
    data.loc[56, "y"] = 15
    term = dhm.Level(by=key, sd=0.1, spread=1.0)
    model = dhm.Model("y", [term], time="t", series=key, family=Gaussian(sd=1.0))
    fit = model.fit(data)
    mended = fit.ignore(alarms := fit.monitor())
    close(mended.loglik, model.fit(data.drop(56)).loglik)
    assert mended.monitor().empty
    close(mended.ignore(mended.monitor()).loglik, mended.loglik)
    close(fit.add_break(term, alarms.t[0], alarms).loglik, fit.add_break(term, times[56], "a").loglik)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("levle", 3), "no term named"),
        (("noise", 3), "cannot break"),
        (("level", -1), "before the model starts"),
        (("level", "soon"), "soon"),
        (("level", None), "'t'"),
        (("level", [2, 3]), "one time"),
        (("level", 3, "a"), "shared by all"),
        (("trend[store]", 3, "z"), "has not seen"),
        (("trend[store]", 3, []), "empty"),
        (("trend[store]", 3, [("a", "p")]), "one value of store"),
        (("level[store,product]", 3, "a"), "tuple of store, product"),
        (("level", 3, None, -1), "sd is -1"),
        (("level", 3, None, np.nan), "sd is nan"),
        (("trend[store]", 3, None, [1, 2, 3]), "each component"),
    ],
)
def test_bad_breaks_are_explained(arguments, message):
    with pytest.raises((dhm.ModelError, dhm.DataError), match=message):
        everyday().fit(EARLY).add_break(*arguments)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (LATE, "no row to ignore"),
        (EARLY.assign(store="z"), "has not seen"),
        (EARLY.drop(columns="store"), "store"),
        ([1, 2], "DataFrame"),
    ],
)
def test_bad_rows_to_ignore_are_explained(rows, message):
    with pytest.raises(dhm.DataError, match=message):
        everyday().fit(EARLY).ignore(rows)
