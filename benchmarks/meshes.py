"""The SPDE field on a mesh."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

import dhm
from benchmarks import harness
from benchmarks.harness import best, duration, fitted, needs_reference, recovered, scored, some_sites, timed
from dhm.families import Gaussian
from dhm.priors import Normal
from dhm.space.coordinates import points

TRUTH = {"field.coef": 0.4, "field.sd": 1.0, "field.range": 600.0, "obs.sd": 0.5}
VARIANTS = {"the recipe": {}, "nugget=False": {"nugget": False}, "station_effects=True": {"station_effects": True}}


def _stations(count, periods, width=(50, 12), missing=0.25):
    rng = np.random.default_rng(0)
    sites = pd.DataFrame(
        {"site": range(count), "lon": width[0] * rng.random(count), "lat": 8 + width[1] * rng.random(count)}
    )
    return sites, sites.merge(pd.DataFrame({"t": range(periods)}), how="cross").sample(frac=1 - missing, random_state=0)


def _known(mesh, *terms):
    field = dhm.AR(coef=0.4, sd=1.0, by=dhm.SPDE("lon", "lat", range=600.0, sphere=True, mesh=mesh))
    return dhm.Model("y", [*terms, field], time="t", series="site", family=Gaussian(sd=0.5))


def kriging(options):
    """The default mesh and coarser ones, against the exact Matern, at 1,000 points among 200 stations."""
    rng = np.random.default_rng(0)
    sites, places = (pd.DataFrame({"t": 0, "x": rng.random(n), "z": rng.random(n)}) for n in (200, 1000))

    def model(by):
        return dhm.Model("y", [dhm.Intercept(by=by, spread=1.0)], time="t", family=Gaussian(sd=0.25))

    exact = model(dhm.Matern("x", "z", smoothness=1, range=0.3))
    data = exact.simulate(sites, seed=1)
    expected = exact.fit(data).predict(places, noise=False).to_frame()
    for edge in (0.1, 0.04, None):
        mesh = edge and dhm.Mesh.around(sites[["x", "z"]], edge=edge, buffer=0.8)
        found = model(dhm.SPDE("x", "z", range=0.3, mesh=mesh)).fit(data).predict(places, noise=False).to_frame()
        gap, ratio = np.sqrt(np.mean((found["mean"] - expected["mean"]) ** 2)), (found.sd / expected.sd - 1).abs().max()
        yield (
            f"against exact kriging, {f'edge {edge}' if edge else 'default mesh'}",
            f"means {gap:.3f} sds off in RMS; sds at most {ratio:.1%} off",
        )


def _sahel():
    """550 stations × 15 years with a quarter missing, on a mesh of about 2,039 nodes."""
    sites, rows = _stations(550, 15)
    meshes = (
        dhm.Mesh.around(sites[["lon", "lat"]], edge=edge, buffer=buffer, sphere=True)
        for edge in range(85, 130, 5)
        for buffer in (600, 900, 1200, 2000)
    )
    mesh = min(meshes, key=lambda mesh: abs(len(mesh.nodes) - 2039))
    return mesh, _known(mesh).simulate(rows, seed=1)


def cholmod(options):
    """One likelihood from the frame, against the numeric factorisation alone of the space-time precision.

    The peer's OpenBLAS may not know the processor. If the kernel printed is an old one, set OPENBLAS_CORETYPE.
    """
    from cvxopt import cholmod as peer
    from cvxopt import matrix, spmatrix

    mesh, data = _sahel()
    seconds, loglik = best(lambda: _known(mesh).fit(data).loglik)
    kernel, n = _known(mesh).fit(data)._posterior.space.dynamics[0].kernel, len(mesh.nodes)
    B = sparse.eye_array(15) - 0.4 * sparse.eye_array(15, k=-1)
    in_time = B.T @ sparse.diags_array([1 - 0.4**2] + [1.0] * 14) @ B
    A = mesh.projector(data[["lon", "lat"]]).tocoo()
    A = sparse.csr_array((A.data, (A.row, A.col + n * data.t.to_numpy()[A.row])), (len(data), 15 * n))
    lower = sparse.tril(sparse.kron(in_time, kernel.precision([600.0])) + A.T @ A / 0.25).tocoo()
    precision, pulled = (
        spmatrix(lower.data, lower.row.astype(int), lower.col.astype(int)),
        A.T @ data.y.to_numpy() / 0.25,
    )
    peer.options["supernodal"] = 2
    factor = peer.symbolic(precision)
    theirs = best(lambda: peer.numeric(precision, factor))[0]
    peer.solve(factor, mean := matrix(pulled))
    logdet = 2 * np.log(peer.diag(factor)).sum() - 15 * kernel.log_determinant([600.0]) - n * np.log(1 - 0.4**2)
    squares = data.y @ data.y / 0.25 - pulled @ np.ravel(mean)
    assert np.isclose(loglik, -(len(data) * np.log(2 * np.pi * 0.25) + logdet + squares) / 2, rtol=1e-7)
    kernels = {
        f"{pool['prefix']} {pool.get('architecture')}"
        for pool in harness.threadpool_info()
        if "cvxopt" in pool["filepath"]
    }
    yield (
        f"one likelihood, {n:,} nodes × 15 years",
        f"{duration(seconds)}; CHOLMOD ({', '.join(kernels)}) {duration(theirs)}, {theirs / seconds:.1f}×",
    )


def posterior(options):
    """The paper's model, with the recipe's own mesh, on those data."""
    fit, how = fitted(
        dhm.models.spde_ar1("y", time="t", coords=["lon", "lat"], series="site", nugget=False), _sahel()[1]
    )
    yield "the whole posterior at that size", f"{how}; {recovered(fit, TRUTH)}"


def _inverse_distance(train, rows):
    """Each year's stations, weighted by one over the squared distance."""
    found = pd.Series(np.nan, rows.index)
    for year, own in rows.groupby("year"):
        known = train[train.year == year]
        distance = cdist(*(points({name: each[name] for name in ("lon", "lat")}, True) for each in (own, known)))
        weights = 1 / np.maximum(distance, 1e-3) ** 2
        found[own.index] = weights @ known.ppt / weights.sum(axis=1)
    return found


def _left_out(name, data):
    data = data.dropna(subset=["ppt", "elevation"])
    out, rainfall = some_sites(data, seed=1), dhm.transforms.Rainfall()
    peer = np.sqrt(np.mean((_inverse_distance(data[~out], data[out]) - data.ppt[out]) ** 2))
    task = f"{name}, {data.site[out].nunique()} of {data.site.nunique()} stations left out"
    yield f"{task}: inverse distance", f"RMSE {peer:.4g}"
    for variant, options in VARIANTS.items():
        options = options | {"transform": rainfall, "covariates": "elevation"}
        fit, how = fitted(
            dhm.models.spde_ar1("ppt", time="year", coords=["lon", "lat"], series="site", **options), data[~out], "map"
        )
        yield f"{task}: {variant}", f"{scored(fit.predict(data[out]).score(data))}; {how}"


def colorado(options):
    yield from _left_out("Colorado", dhm.datasets.load("colorado_yearly"))


@needs_reference
def united_states(options):
    data = harness.reference(options, "ghcn_yearly_precip_1960_2019.csv.gz", "ghcn_precip_sites.csv")
    data = data[data.site.str.startswith("US") & data.year.between(1982, 1996) & (data.suspect == 0)]
    yield from _left_out("The conterminous states", data[(data.lon > -125) & (data.lat > 24)])
    yield from _left_out("With Alaska and Hawaii", data)


def large(options):
    """Run it alone for its memory."""
    sites, rows = _stations(2000 if options.quick else 10_000, 15, (30, 25), 0.1)
    mesh = dhm.Mesh.around(sites[["lon", "lat"]], edge=60, buffer=1200, sphere=True)
    truth = _known(mesh, dhm.Intercept(initial=Normal(0, 1)))
    # A draw from a fit that has seen nothing is a draw from the model.
    data = rows.assign(y=truth.fit(rows.assign(y=np.nan)).predict(rows).sample(1, seed=1)[0])
    fit, how = fitted(dhm.models.spde_ar1("y", time="t", coords=["lon", "lat"], series="site"), data, "map")
    lon, lat = np.meshgrid(np.linspace(0, 30, 100), np.linspace(8, 33, 100))
    seconds, _ = timed(lambda: fit.predict(pd.DataFrame({"t": 14, "lon": lon.ravel(), "lat": lat.ravel()})).to_frame())
    found = ", ".join(f"{value:.3g}" for value in fit.draws[list(TRUTH)].iloc[0])
    nodes = len(fit._posterior.space.dynamics[-1].kernel.mesh.nodes)
    yield (
        f"{len(sites):,} stations × 15 periods, {nodes:,} nodes",
        f"{how}; a 100 × 100 map {duration(seconds)}; {harness.peak_gigabytes():.1f} GB; found {found}",
    )


if __name__ == "__main__":
    harness.with_reference(__doc__, [kriging, cholmod, posterior, colorado, united_states, large])
