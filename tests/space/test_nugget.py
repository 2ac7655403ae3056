"""An SPDE's nugget, and the recipe that has one by default."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dhm
from dhm.design import blocks
from dhm.families import Gaussian
from dhm.space import spde
from tests.frames import close

RNG = np.random.default_rng(0)
SITES = pd.DataFrame({"lon": RNG.uniform(0, 4, 14), "lat": RNG.uniform(0, 4, 14)})
DATA = SITES.merge(pd.DataFrame({"t": range(3)}), how="cross").assign(y=RNG.normal(size=42))
MESH = dhm.Mesh.around(SITES, edge=1.0, buffer=2.0)


def model(nugget):
    field = dhm.AR(coef=0.6, sd=0.8, by=dhm.SPDE("lon", "lat", range=2.0, mesh=MESH, nugget=nugget), name="field")
    return dhm.Model("y", [field], time="t", family=Gaussian(sd=0.5))


def test_a_nugget_takes_its_share_of_the_covariance_at_old_places_and_new():
    fit = model(True).fit(DATA[:36], "map")
    share, A, t = fit.draws["field.nugget"].item(), MESH.projector(DATA[["lon", "lat"]]), DATA.t.to_numpy()
    Q = dhm.SPDE("lon", "lat", mesh=MESH).kernel(dict(SITES.items())).precision([2.0]).toarray()
    K = (1 - share) * A @ np.linalg.solve(Q, A.T.toarray()) + share * np.kron(np.eye(14), np.ones((3, 3)))
    K *= 0.6 ** np.abs(t - t[:, None])
    seen = K[:36, :36] + 0.25 * np.eye(36)
    close(fit.loglik, stats.multivariate_normal(cov=seen).logpdf(DATA.y[:36]))
    weights, found = np.linalg.solve(seen, K[:36]).T, fit.predict(DATA, noise=False).to_frame()
    close([found["mean"], found.sd**2], [weights @ DATA.y[:36], np.diag(K - weights @ K[:36])])


def test_the_first_fit_decides_and_a_saved_one_remembers(monkeypatch, tmp_path):
    assert spde.MOST_NUGGETS == blocks.MANY_STATIONS
    monkeypatch.setattr(spde, "MOST_NUGGETS", 12)
    monkeypatch.setattr(blocks, "MANY_STATIONS", 12)
    assert "field.nugget" not in model("auto").fit(DATA, "map").summary().index
    fit = model("auto").fit(DATA[:36], "map").update(DATA[36:].query("t == 0").assign(t=3))
    fit.save(tmp_path / "fit")
    assert "field.nugget" in fit.draws
    close(dhm.load(tmp_path / "fit").forecast(1).to_frame().sd, fit.forecast(1).to_frame().sd)
    with pytest.raises(dhm.ModelError, match="sparse engine, which has no nugget"):
        model(True).fit(DATA, "map")
    with pytest.raises(dhm.ModelError, match="its size is learned"):
        model(0.1)


def test_the_recipe_keeps_the_papers_model():
    def field(**options):
        return dhm.models.spde_ar1("y", time="t", coords=["lon", "lat"], **options).terms[2].by

    assert field(nugget=False) == field(station_effects=True) == dhm.SPDE("lon", "lat", sphere=True)
    assert field().nugget == "auto"


@pytest.mark.calibration
def test_close_stations_that_differ_for_good_do_not_make_the_field_overshoot():
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"lon": rng.uniform(0, 4, 60), "lat": rng.uniform(0, 4, 60)})
    sites = sites.assign(own=np.sin(sites.lon) + rng.normal(0, 0.5, 60), site=range(60))
    data = sites.merge(pd.DataFrame({"t": range(10)}), how="cross")
    data["y"], mesh = data.own + rng.normal(0, 0.05, 600), dhm.Mesh.around(sites[["lon", "lat"]], edge=0.5, buffer=30)
    field = dhm.AR(by=dhm.SPDE("lon", "lat", range=3.0, mesh=mesh, nugget=True))
    fit = dhm.Model("y", [dhm.Intercept(), field], time="t", series="site").fit(data, "map")
    found = fit.map_frame(size=30)
    assert np.abs(found["mean"] - np.sin(found.lon)).max() < 1
