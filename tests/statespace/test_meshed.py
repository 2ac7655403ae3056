"""The sparse engine against the dense one, which the joint normal holds to the same finite elements."""

import numpy as np
import pandas as pd
import pytest

import dhm
from dhm.design import blocks as design
from dhm.families import Gaussian, Poisson
from dhm.priors import InverseGamma, Normal
from tests.frames import close, same_tables

rng = np.random.default_rng(0)
SITES = pd.DataFrame({"site": np.arange(30), "x": rng.random(30), "z": rng.random(30)})
ROWS = SITES.merge(pd.DataFrame({"t": range(5)}), how="cross")
ROWS = ROWS.assign(w=rng.normal(size=len(ROWS)), y=rng.normal(size=len(ROWS)))
DATA = ROWS.sample(frac=0.8, random_state=1)
MESH = dhm.Mesh.around(SITES[["x", "z"]], edge=0.15, buffer=1.2)
FIELD = dhm.SPDE("x", "z", range=0.6, mesh=MESH)
SHARED = [dhm.Level(sd=0.3, initial=Normal(0.5, 2)), dhm.Regression("w", initial=Normal(0.2, 1))]
FIELDS = {
    "ar": dhm.AR(coef=0.6, sd=0.7, by=FIELD, name="field"),
    "walk": dhm.Level(sd=0.4, spread=1.0, by=FIELD, times="w", name="field"),
    "noise": dhm.Noise(sd=0.7, by=FIELD, name="field"),
    "constant": dhm.Intercept(spread=0.7, by=FIELD, name="field"),
}


def model(terms, **options):
    return dhm.Model("y", terms, time="t", series="site", **{"family": Gaussian(sd=0.5)} | options)


def both(monkeypatch, model, data, method="auto"):
    dense = model.fit(data, method)
    monkeypatch.setattr(design, "MANY_STATIONS", 5)
    meshed = model.fit(data, method)
    assert meshed._history.design.engine.reaches_new_places and dense._history.design.engine.recursive
    return meshed, dense


@pytest.mark.quick("ar-shared0", "walk-shared1")
@pytest.mark.parametrize(("kind", "shared"), [*((kind, SHARED) for kind in FIELDS), ("ar", [])])
def test_every_result_matches_the_dense_engine(monkeypatch, kind, shared):
    early = DATA[(DATA.t < 4) & (DATA.site > 0)]
    fits = [fit.update(DATA[DATA.t == 4]) for fit in both(monkeypatch, model([*shared, FIELDS[kind]]), early)]
    close(fits[0].loglik, fits[1].loglik, 1e-7)
    new = ROWS.head(20).assign(site=lambda d: d.site + 99, x=lambda d: 1 - d.x, t=lambda d: 2 * d.t)
    future = new[new.t > 4]
    for ask in (
        lambda fit: fit.predict(pd.concat([new, ROWS.tail(7)])).to_frame(),
        lambda fit: fit.predict(future).aggregate(weights="w").to_frame(),
        lambda fit: fit.states("field"),
        lambda fit: fit.states(fit.model.terms[0].label, "filtered"),
        lambda fit: fit.one_step(),
        lambda fit: fit.summary(),
        lambda fit: fit.leave_one_out(),
    ):
        same_tables(*map(ask, fits), 1e-7)
    draws, table = fits[0].predict(new).sample(4000, seed=1), fits[1].predict(new).to_frame()
    assert (abs(draws.mean(axis=0) - table["mean"]) < 5 * table.sd / 4000**0.5).all()
    assert (abs(draws.std(axis=0) / table.sd - 1) < 5 / 8000**0.5).all()


@pytest.mark.quick("Gaussian()")
@pytest.mark.parametrize("family", [Gaussian(), Poisson()], ids=repr)
def test_the_gradient_matches_differences_and_finds_the_same_mode(monkeypatch, family):
    monkeypatch.setattr("dhm.inference.methods.PILOT_PERIODS", 2)
    data = DATA.assign(y=np.round(np.exp(DATA.y / 2 + np.sin(4 * DATA.x))))
    field = dhm.SPDE("x", "z", range=dhm.priors.LogNormal(-0.7, 0.2), mesh=MESH)
    meshed, dense = both(monkeypatch, model([dhm.Level(), dhm.AR(by=field)], family=family), data, "map")
    close(meshed.draws, dense.draws, 0.03)
    mode = meshed._posterior.outcome.mode
    x, at = mode.point.x + 0.3, lambda x: mode.target.at(x).log_density
    close(mode.target.with_gradient(x).gradient, [(at(x + e) - at(x - e)) / 2e-4 for e in 1e-4 * np.eye(x.size)], 1e-5)


@pytest.mark.parametrize("scale", [None, InverseGamma(5, 4)])
@pytest.mark.parametrize("term", [FIELDS["ar"], dhm.Level(by="site", sd=0.3, spread=1.0)], ids=["field", "groups"])
def test_leaving_a_series_out_equals_a_fit_without_it(term, scale):
    known = model([*SHARED, term], scale=scale)
    found = known.fit(DATA).leave_one_out([3, 7])
    for site in (3, 7):
        own = DATA[DATA.site == site]
        expected = known.fit(DATA[DATA.site != site]).predict(own).score(own)
        same_tables(found[found.site == site].reset_index(drop=True), expected, 1e-7)


def test_leave_one_out_names_what_it_cannot_do():
    with pytest.raises(dhm.DataError, match="series is 'nowhere'"):
        model(SHARED).fit(DATA).leave_one_out("nowhere")
    with pytest.raises(dhm.ModelError, match="one Gaussian response"):
        model(SHARED, family=Poisson()).fit(DATA.assign(y=1), "map").leave_one_out()
