"""The lattice sampler, piece by piece and whole, against one dense normal."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

import dhm
from dhm.families import Gaussian
from dhm.inference.lattice import dynamics
from dhm.inference.lattice.constants import Translation
from dhm.inference.lattice.coordinates import Coordinates, Recentred
from dhm.inference.lattice.dynamics import DynamicsTarget, States
from dhm.inference.lattice.sampler import LatticeSampler
from dhm.priors import LogNormal, Normal
from dhm.sampling.convergence import of_chains
from tests.fields import close
from tests.inference.test_target import differences, target_of
from tests.lattices import Whole, grid_of, setting_of, stations

SHAPES = [(3, 3), (4, 1), (1, 3), (1, 1)]
SIZE = LogNormal(-0.6, 0.4)


def whole_model(grid, mean=None, nugget=SIZE, noise=SIZE, **options):
    """The model that `Whole` describes."""
    defaults = {"own": dhm.MRF(grid), "growth": dhm.MRF(grid), "sd": SIZE, "spread": SIZE}
    terms = [
        dhm.Regression("x", intercept=True, initial=Normal(Whole.CENTRE, Whole.SD), name="shared"),
        dhm.Intercept(by=mean or dhm.MRF(grid), spread=SIZE, name="mean"),
        dhm.VAR(grid, **defaults | {"release": dhm.Release(Whole.THRESHOLD)} | options),
        dhm.Noise(by=grid, sd=nugget, name="nugget"),
    ]
    return dhm.Model("y", terms, time="t", series="store", family=Gaussian(sd=noise))


def case(shape, **options):
    grid, rng = grid_of(*shape), np.random.default_rng(1)
    model, data = whole_model(grid, **options), stations(grid, [0, 1, 2, 4])
    setting = setting_of(model, data)
    x = setting.space.start() + rng.normal(0, 0.7, setting.space.size)
    return setting, Whole(grid, data), x, rng, target_of(model, data)


def unflat(cells, flat):
    return flat.reshape(-1, cells.width)[:-1, cells.at].ravel()


class Normals:
    """Stands in for a generator, so that a draw's linear map can be read off."""

    def __init__(self, values):
        self.values = list(values)

    def standard_normal(self, size):
        return np.array([self.values.pop() for _ in range(size)])


@pytest.mark.parametrize("shape", SHAPES)
def test_likelihood_with_fields_of_coefficients_is_the_dense_normal(shape):
    setting, whole, x, _, target = case(shape)
    close(target.at(x).loglik_terms.loglik(None), whole.posterior(setting.space.values(x))[0])


@pytest.mark.parametrize("options", [{}, {"own": None, "growth": Normal(0, 1), "release": None}])
def test_the_dense_gradient_equals_differences(options):
    setting, _, x, _, target = case((3, 2), **options)
    for at in (x, setting.space.start()):
        close(target.with_gradient(at).gradient, differences(lambda x: target.at(x).log_density, at), 1e-5)


@pytest.mark.parametrize(
    ("shape", "options"),
    [*((shape, {}) for shape in SHAPES), ((3, 2), {"own": None, "growth": None, "release": None, "nugget": 0.0})],
)
def test_the_conditional_density_and_gradient_are_the_dense_ones(shape, options, monkeypatch):
    monkeypatch.setattr(dynamics, "TOLERANCE", 1e-22)
    setting, whole, x, rng, _ = case(shape, **options)
    cells, space, beta, mean = setting.cells, setting.space, rng.normal(size=2), rng.normal(size=whole.grid.size)
    target = DynamicsTarget(setting, space.values(x), States.zeros(cells)._replace(beta=beta, mean=mean), 0 * cells.y)
    target.refresh(rng)
    Z = whole.Z[:, whole.var.start :]
    averages = whole.Z[:, whole.var].T / np.maximum(whole.Z[:, whole.var].sum(axis=0), 1)[:, None]
    averages, phi = averages[averages.any(axis=1)], unflat(cells, target.phi)[averages.any(axis=1)]

    def grown(values):
        return whole.prior(values)[0][whole.var].reshape(-1, mean.size)[1:].mean(axis=0)

    def expected(moved):
        at = x.copy()
        at[setting.index] = moved
        values, rest = space.values(at), slice(whole.var.start, None)
        m, C = whole.prior(values)
        followed = mean + grown(space.values(x)) - grown(values)
        residual = whole.y - whole.Z[:, : whole.var.start] @ np.append(beta, followed)
        prior = space.log_prior(at) - followed @ np.linalg.solve(C[whole.mean, whole.mean], followed) / 2
        K = Z @ C[rest, rest] @ Z.T + values["obs.sd"] ** 2 * np.eye(len(Z))
        Q = averages @ K @ averages.T
        auxiliary = (np.linalg.slogdet(Q)[1] - phi @ Q @ phi) / 2
        return stats.multivariate_normal(Z @ m[rest], K).logpdf(residual) + auxiliary + prior

    here, there = x[setting.index], x[setting.index] + rng.normal(0, 0.3, setting.index.size)
    point = target.with_gradient(here)
    close(target.with_gradient(there).log_density - point.log_density, expected(there) - expected(here))
    close(point.gradient, differences(expected, here), 1e-5)


@pytest.mark.parametrize("options", [{}, {"nugget": 0.0}, {"noise": 0.5}, {"own": None, "sd": 0.4}])
def test_the_coordinates_of_the_moves_keep_the_density(options, monkeypatch):
    monkeypatch.setattr(dynamics, "TOLERANCE", 1e-22)
    setting, _, x, rng, _ = case((3, 2), **options)
    here, cells = x[setting.index], setting.cells
    coordinates = Coordinates.of(setting).refitted(here + rng.normal(0, 0.4, (50, here.size)), np.ones(6))
    if coordinates.field:
        coordinates = replace(coordinates, field=coordinates.field._replace(information=rng.uniform(50, 900, 6)))
    target = DynamicsTarget(setting, setting.space.values(x), States.zeros(cells), 0 * cells.y)
    target.refresh(rng)
    y, recentred = coordinates.standardise(here), Recentred(target, coordinates)
    close(coordinates.through(y, None)[0], here)
    jacobian = np.linalg.slogdet(differences(lambda y: coordinates.through(y, None)[0], y))[1]
    close(recentred.with_gradient(y).log_density, target.with_gradient(here).log_density + jacobian, 1e-7)
    close(recentred.with_gradient(y).gradient, differences(lambda y: recentred.with_gradient(y).log_density, y), 1e-5)


def shocked_model(grid, size=0.6):
    """With a shared shock and stations' effects."""
    terms = [
        dhm.Regression("x", "height", intercept=True, initial=Normal(0, 1), name="shared"),
        dhm.Intercept(by=dhm.MRF(grid, dependence=(0.2, 0.1)), spread=size, name="mean"),
        dhm.VAR(
            grid, own=0.5, neighbors=(0.1, 0.2, -0.1, 0.0), growth=0.2, release=dhm.Release(1, 0.5), sd=0.5, spread=1
        ),
        dhm.Noise(by=grid, sd=0.3, name="nugget"),
        dhm.Noise(sd=size, name="shock"),
        dhm.Intercept(by="store", spread=size, name="station"),
    ]
    return dhm.Model("y", terms, time="t", series="store", family=Gaussian(sd=0.7))


def test_shocks_and_stations_are_drawn_as_the_dense_engine_has_them():
    grid, rng = grid_of(3, 2), np.random.default_rng(1)
    model, data = shocked_model(grid), stations(grid, [0, 1, 2, 4]).eval("height = store / 3")
    exact, setting = model.fit(data), setting_of(model, data)
    sampler = LatticeSampler.of(setting, np.zeros(0), rng)
    state = sampler.start(rng)
    kept = [sampler.keep(state := sampler.sweep(state, rng, False), rng) for _ in range(1200)]
    for i, term in enumerate(model.terms):
        table, (block, at) = exact.states(term), setting.space.design.places[i]
        draws = np.array([np.broadcast_to(each[block][-5:, :, at], (5, *each[block][0, :, at].shape)) for each in kept])
        draws = draws.reshape(len(kept), -1)
        error = 4.5 / of_chains(draws.reshape(2, 600, -1)).ess ** 0.5
        assert (abs(draws.mean(axis=0) - table["mean"]) < error * table.sd).all()
        assert (abs(draws.std(axis=0) / table.sd - 1) < error).all()


def test_a_solve_that_does_not_converge_is_reported(monkeypatch):
    monkeypatch.setattr("dhm.inference.settings.MOST_SWEEPS", 0)
    monkeypatch.setattr("dhm.inference.lattice.sampler.SEARCHES", 1)
    monkeypatch.setattr(dynamics, "TOLERANCE", -1.0)
    grid = grid_of(2, 2)
    model = dhm.Model("y", [dhm.VAR(grid, own=0.5, neighbors=0, spread=1)], time="t", family=Gaussian(sd=0.7))
    with pytest.warns(dhm.InferenceWarning) as caught:
        model.fit(stations(grid, range(4)), seed=1, draws=8, warmup=2, chains=1)
    assert any("solves for the VAR's path did not converge" in str(each.message) for each in caught)


def test_a_persistent_var_with_small_innovations_is_smoothed_accurately():
    grid, data = grid_of(2, 2), stations(grid_of(2, 2), range(60), keep=0.5)
    term = dhm.VAR(grid, own=0.95, neighbors=0, sd=0.003, spread=1.0)
    model = dhm.Model("y", [term], time="t", series="store", family=Gaussian(sd=1.0))
    setting, exact, none = setting_of(model, data), model.fit(data).states("var"), np.zeros(0)
    target = DynamicsTarget(setting, setting.space.values(none), States.zeros(setting.cells), 0 * setting.cells.y)
    target.with_gradient(none)
    assert (abs(unflat(setting.cells, target.smoothed)[grid.size :] - exact["mean"]) < 0.05 * exact["sd"]).all()


@pytest.mark.parametrize("carried", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_translation_is_the_dense_conditional_along_its_moves(shape, carried):
    setting, whole, x, rng, _ = case(shape)
    cells, space, n = setting.cells, setting.space, whole.grid.size
    now = States.zeros(cells)._replace(beta=rng.normal(size=2), mean=rng.normal(size=n))
    now = now._replace(path=cells.inside * rng.normal(size=cells.size))
    values = space.values(x)
    move = Translation(setting, values, now, carried)
    plane = list(move.plane)
    assert len(plane) == 3 * carried

    def law(values):
        """The precision, mean and log integral of the joint density over (beta, the means, growth's plane)."""
        kept, start = slice(whole.nugget.start), np.concatenate([now.beta, now.mean, [values[p] for p in plane]])
        Z, nugget = whole.Z[:, kept], whole.Z[:, whole.nugget]
        noise = values["nugget.sd"] ** 2 * nugget @ nugget.T + values["obs.sd"] ** 2 * np.eye(len(Z))
        priors = [space.parameters[name].given for name in plane]
        S = linalg.block_diag(whole.prior(values)[1][kept, kept], noise, np.diag([p.sd**2 for p in priors]))

        def errors(u):
            change = u - start
            path = now.path - carried * (change[:2] @ cells.X + cells.flat(change[2 : 2 + n]))
            states = np.append(u[: 2 + n], unflat(cells, path))
            m = whole.prior(values | dict(zip(plane, u[2 + n :], strict=True)))[0][kept]
            return np.concatenate([states - m, whole.y - Z @ states, u[2 + n :] - [p.mean for p in priors]])

        J, e = differences(errors, 0 * start, 1.0), errors(0 * start)
        H = J.T @ np.linalg.solve(S, J)
        centre = -np.linalg.solve(H, J.T @ np.linalg.solve(S, e))
        e = errors(centre)
        return H, centre, -(e @ np.linalg.solve(S, e) + np.linalg.slogdet(S)[1] + np.linalg.slogdet(H)[1]) / 2

    def drawn(normals):
        new, growth = move.draw(factors, Normals(normals))
        shift = (new.beta - now.beta) @ cells.X + cells.flat(new.mean - now.mean)
        close(new.path, now.path - carried * shift)
        return np.concatenate([new.beta, new.mean, list(growth.values())])

    (H, centre, integral), (found, factors) = law(values), move.factorised(values)
    root = differences(drawn, 0 * centre, 1.0)
    close(drawn(0 * centre), centre)
    close(root @ root.T, np.linalg.inv(H))
    other = values | {"mean.spread": 1.7, "mean.dependence": np.array([-0.1, 0.35])}
    close(move.factorised(other)[0] - found, law(other)[2] - integral)


@pytest.mark.calibration
@pytest.mark.filterwarnings("ignore:The chains did not converge")
def test_the_posterior_and_its_states_match_importance_sampling(monkeypatch):
    monkeypatch.setattr("dhm.inference.settings.MOST_SWEEPS", 1)
    grid, rng = grid_of(2, 2), np.random.default_rng(1)
    model = whole_model(grid, own=Normal(0.3, 0.3), growth=Normal(0, 0.5), neighbors=(0.1, Normal(0, 0.3), 0, -0.1))
    data = stations(grid, range(4))
    fit, whole = model.fit(data, seed=1, draws=1000, warmup=60, chains=2), Whole(grid, data)
    space, sample = fit._posterior.space, fit._posterior.outcome.sample
    logliks, moments = [], []
    for values in (space.draw(rng) for _ in range(5000)):
        loglik, mean, variance = whole.posterior(values)
        own = np.array(list(space.report(values, learned=True).values()))
        logliks.append(loglik)
        moments.append(np.concatenate([own, mean, own**2, mean**2 + variance]))
    weights = np.exp(np.array(logliks) - max(logliks))
    weights /= weights.sum()
    expected = weights @ moments
    places = [fit._history.design.places[i].block for i in range(4)]
    states = [np.concatenate([each[b].ravel() for b in places]) for each in sample.paths.states]
    draws = np.hstack([space.reported(sample.x[sample.paths.at])[1], states])
    draws = np.hstack([draws, draws**2])
    ess = of_chains(draws.reshape(2, -1, draws.shape[1])).ess
    error = np.sqrt(weights**2 @ (moments - expected) ** 2 + draws.var(axis=0) / ess)
    assert min(ess.min(), 1 / (weights @ weights)) > 100
    assert (abs(draws.mean(axis=0) - expected) < 4.5 * error).all()
    close(fit.states("var")["mean"], np.mean(states, axis=0)[whole.var][grid.size :])
    close(fit.states("nugget")["mean"], np.mean(states, axis=0)[whole.nugget][grid.size :])


@pytest.mark.quick("var")
@pytest.mark.filterwarnings("ignore:The chains did not converge")
@pytest.mark.parametrize("learned", ["var", "mean"])
def test_the_sampler_does_without_any_of_its_parts(learned, monkeypatch):
    monkeypatch.setattr("dhm.inference.settings.MOST_SWEEPS", 1)
    monkeypatch.setattr("dhm.inference.settings.GOOD_ESS", 1)
    grid = grid_of(2, 2)
    terms = [dhm.VAR(grid, own=None if learned == "var" else 0.5, neighbors=0, sd=0.6, spread=1)]
    terms += [dhm.Intercept(by=grid, spread=SIZE)] * (learned == "mean")
    model, data = dhm.Model("y", terms, time="t", family=Gaussian(sd=0.7)), stations(grid, range(6))
    fit, target = model.fit(data, seed=1, draws=300, warmup=30, chains=2), target_of(model, data)
    nodes = np.linspace(-12, 12, 121)[:, None] * (1 if learned == "var" else 0.25)
    weights = np.exp([target.at(x).log_density for x in nodes])
    row = fit.summary().loc[fit.draws.columns[0]]
    assert fit._posterior.has_paths
    assert (
        abs(row["mean"] - weights @ target.space.reported(nodes)[1][:, 0] / weights.sum()) < 4 * row.sd / row.ess**0.5
    )
