"""Calibration of the lattice sampler. The data come from the equations run forward, which share no code with it."""

from dataclasses import replace

import numpy as np
import pytest

import dhm
from dhm.inference.lattice.coordinates import Coordinates
from dhm.inference.lattice.dynamics import States
from dhm.inference.lattice.sampler import LatticeSampler, LatticeState, walks_of
from dhm.inference.proposal import Proposal
from dhm.priors import HalfNormal, Normal
from dhm.terms import Release
from tests.inference.test_calibration import check
from tests.lattice.test_sampler import SIZE, unflat, whole_model
from tests.lattices import Whole, grid_of, setting_of, stations

pytestmark = pytest.mark.calibration

GRID = grid_of(3, 2)
# By kind of prior, about the posterior's width in the sampler's coordinates.
SCALES = {Normal: 1.8, HalfNormal: 0.8, type(None): 1.5}


def from_the_truth(model, periods, count):
    """Samplers with their true states. Those are draws from the posterior, so no warmup is needed."""
    rows, rng = stations(GRID, range(periods), keep=0.9, missing=0.0), np.random.default_rng(1)
    whole, space = Whole(GRID, rows), setting_of(model, rows).space
    # Default priors would be scaled to each replicate's data.
    model = replace(model, inherited=tuple(space.priors.items()))
    for _ in range(count):
        x = np.concatenate([coordinates(space.parameters[name], rng) for name in space.places])
        states, y = whole.simulate(values := space.values(x), rng)
        shock = values.get("shock.sd", 0) * rng.standard_normal(periods)
        own = values.get("station.spread", 0) * rng.standard_normal(rows.store.nunique())
        setting = setting_of(model, rows.assign(y=y + shock[rows.t] + own[rows.store]))
        path = setting.cells.flat(states[whole.var].reshape(-1, GRID.size))
        now = States(
            states[whole.beta], states[whole.mean], shock, own[: own.size * bool(setting.parts.stations)], path
        )
        walks, coordinates_ = walks_of(setting), Coordinates.of(setting)
        state = LatticeState(x, now, 0 * path, 0 * path, 0.25, dict.fromkeys(walks, 2.0))
        scale = np.array([SCALES.get(type(space.parameters[space.owners[j]].given), 0.3) for j in setting.index])
        scale[setting.scalars :] = 0.8
        proposal = Proposal(
            coordinates_.standardise(space.start()[setting.index]), scale, 0 * scale, np.eye(setting.scalars)
        )
        sampler = LatticeSampler(setting, state, coordinates_, proposal, walks)
        yield sampler, state._replace(phi=sampler._draw_path(state, rng)[1].phi), rng


def coordinates(parameter, rng):
    """A draw from the prior."""
    if parameter.name.endswith("dependence"):
        return rng.logistic(size=2)
    value = parameter.draw(rng)
    if parameter.name.endswith("field"):
        return value
    return [parameter.coordinate(value) if parameter.lowest < 0 else np.log(value)]


def quantities(sampler, state):
    space, (beta, mean, shock, own, path) = sampler.setting.space, state.states
    path = unflat(sampler.setting.cells, path)
    found = [*space.report(space.values(state.x), learned=True).values(), *beta, *mean[[0, -1]], *path[-2:]]
    return np.array([*found, shock[1], *own[:2]] if own.size else found)


def test_the_var_mrf_and_release_parameters_rank_uniformly():
    def replicates():
        options = {"own": Normal(0.3, 0.25), "growth": Normal(0.5, 0.4), "neighbors": Normal(0, 0.15)}
        for sampler, state, rng in from_the_truth(whole_model(GRID, release=Release(1.0), **options), 8, 100):
            found = [quantities(sampler, state)]
            for _ in range(64):
                found.append(quantities(sampler, state := sampler.sweep(state, rng, False)))
            yield found[0], np.array(found[10::3])

    check("lattice", replicates())


@pytest.mark.parametrize("shocked", [False, True])
def test_sweeps_keep_the_joint_distribution_with_fields_of_coefficients(shocked):
    changes, model = [], whole_model(GRID, neighbors=Normal(0, 0.15))
    if shocked:
        # With no release, the oracle's paths do not depend on what is added to its values.
        more = [dhm.Noise(sd=SIZE, name="shock"), dhm.Intercept(by="store", spread=SIZE, name="station")]
        model = whole_model(GRID, neighbors=Normal(0, 0.15), release=Release(1.0, 0.0))
        model = replace(model, terms=[*model.terms, *more])
    for sampler, state, rng in from_the_truth(model, 4, 700):
        before = quantities(sampler, state)
        for _ in range(3):
            state = sampler.sweep(state, rng, False)
        after = quantities(sampler, state)
        changes.append(np.append(np.arcsinh(after) - np.arcsinh(before), np.log1p(after**2) - np.log1p(before**2)))
    changes = np.array(changes)
    z = abs(changes.mean(axis=0)) / changes.std(axis=0) * len(changes) ** 0.5
    print(f"joint: {len(changes)} replicates, largest of {z.size} z-scores {z.max():.2f}")
    assert (changes != 0).mean(axis=0).min() > 0.5
    assert z.max() < 4.3
