"""Calibration of the lattice sampler. The data come from the equations run forward, which share no code with it."""

from dataclasses import replace

import numpy as np
import pytest

from dhm.inference.lattice.constants import Constants
from dhm.inference.lattice.sampler import LatticeSampler, LatticeState
from dhm.inference.proposal import Proposal
from dhm.priors import HalfNormal, Normal
from dhm.terms import Release
from tests.inference.test_calibration import check
from tests.lattice.test_sampler import unflat, whole_model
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
        states, y = whole.simulate(space.values(x), rng)
        setting = setting_of(model, rows.assign(y=y))
        path = setting.cells.flat(states[whole.var].reshape(-1, GRID.size))
        state = LatticeState(x, Constants(states[whole.beta], states[whole.mean], path), 0 * path, 0.3)
        scale = np.array([SCALES.get(type(space.parameters[space.owners[j]].given), 0.3) for j in setting.index])
        scale[setting.scalars :] = 0.8
        proposal = Proposal(space.start()[setting.index], scale, 0 * scale, np.eye(setting.scalars))
        yield LatticeSampler(setting, state, proposal, 0.6 * np.eye(setting.mean_index.size)), state, rng


def coordinates(parameter, rng):
    """A draw from the prior."""
    if parameter.name.endswith("dependence"):
        return rng.logistic(size=2)
    value = parameter.draw(rng)
    if parameter.name.endswith("field"):
        return value
    return [parameter.coordinate(value) if parameter.lowest < 0 else np.log(value)]


def quantities(sampler, state):
    space, (beta, mean, path) = sampler.setting.space, state.constants
    path = unflat(sampler.setting.cells, path)
    return np.array([*space.report(space.values(state.x), learned=True).values(), *beta, *mean[[0, -1]], *path[-2:]])


def test_the_var_mrf_and_release_parameters_rank_uniformly():
    def replicates():
        options = {"own": Normal(0.3, 0.25), "growth": Normal(0.5, 0.4), "neighbors": Normal(0, 0.15)}
        for sampler, state, rng in from_the_truth(whole_model(GRID, release=Release(1.0), **options), 8, 100):
            found = [quantities(sampler, state)]
            for _ in range(64):
                found.append(quantities(sampler, state := sampler.sweep(state, rng, False)))
            yield found[0], np.array(found[10::3])

    check("lattice", replicates())


def test_sweeps_keep_the_joint_distribution_with_fields_of_coefficients():
    changes = []
    model = whole_model(GRID, neighbors=Normal(0, 0.15))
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
