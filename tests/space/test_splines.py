"""The thin-plate basis."""

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

import dhm
from dhm.space.splines import SplineBasis
from tests.frames import close

GRID = np.indices((21, 21)).reshape(2, -1).T * 0.7


def scatter(n, d):
    return np.random.default_rng(d).random((n, d))


def fitted(basis, points, y, at):
    coefficients = np.linalg.lstsq(basis(points), y - y.mean(), rcond=None)[0]
    return y.mean() + basis(at) @ coefficients


@pytest.mark.parametrize(("d", "name"), [(1, "cubic"), (2, "thin_plate_spline"), (3, "cubic")])
def test_at_full_size_it_is_the_interpolating_spline(d, name):
    points = scatter(14, d)
    y, at, sd = np.sin(5 * points).sum(axis=1), (points[1:] + points[:-1]) / 2, points.std(axis=0)
    exact = RBFInterpolator(points / sd, y, kernel=name, degree=1)(at / sd)
    close(fitted(SplineBasis.of(points, 13), points, y, at), exact, 1e-5)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_small_basis_is_centred_scaled_and_follows_a_smooth_surface(d):
    points = scatter(600, d)
    basis, y = SplineBasis.of(points, 15), np.sin(3 * points).sum(axis=1)
    values = basis(points)
    close(values.mean(axis=0), np.zeros(15), 1e-6)
    close(values.var(axis=0).sum(), 1, 1e-6)
    assert values[:, -1].std() < values[:, d].std() * 0.6
    assert (fitted(basis, points, y, points) - y).std() < 0.15 * y.std()
    assert basis(points[:0]).shape == (0, 15)


@pytest.mark.parametrize("points", [scatter(300, 2), GRID], ids=["scatter", "grid"])
def test_order_repeats_and_units_do_not_matter(points):
    moved = points * [1000, 0.3] + [5e6, -2]
    shuffled = np.random.default_rng(0).permutation(np.vstack([moved, moved[:40]]))
    close(SplineBasis.of(shuffled, 15)(moved), SplineBasis.of(points, 15)(points))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_it_levels_off_far_from_the_data(d):
    points = scatter(200, d)
    basis, far = SplineBasis.of(points, 12), 1e6 * (points - 0.5)
    assert np.linalg.norm(basis(far), axis=1).max() < 3 * np.linalg.norm(basis(points), axis=1).max()


@pytest.mark.parametrize("slope", [0, 2])
def test_points_in_a_line_get_the_curve_along_it(slope):
    x = np.linspace(0, 1, 30)[:, None] ** 2
    line = np.hstack([x, 3 + slope * x])
    found, expected = SplineBasis.of(line, 6)(line), SplineBasis.of(x, 6)(x)
    close(found @ found.T, expected @ expected.T, 1e-5)


@pytest.mark.parametrize(
    ("points", "size", "error", "message"),
    [
        (np.tile(scatter(5, 2), (9, 1)), 5, dhm.DataError, "have 5. Use size=4"),
        (np.ones((9, 2)), 5, dhm.DataError, "have 1. Drop"),
        (np.ones((0, 2)), 5, dhm.DataError, "have 0"),
        ([[0.0], [np.nan]], 1, dhm.DataError, r"nan.*row 1"),
        ([["a"]], 1, dhm.DataError, "numbers"),
        (scatter(30, 4), 5, dhm.ModelError, "two or three"),
        (scatter(30, 2), 1, dhm.ModelError, "at least 2"),
        (scatter(30, 2), 5.5, dhm.ModelError, "whole number"),
    ],
)
def test_bad_input_is_explained(points, size, error, message):
    with pytest.raises(error, match=message):
        SplineBasis.of(points, size)
