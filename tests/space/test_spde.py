"""The SPDE structure, against the dense inverse and against exact Matérn kriging."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import dhm
from dhm.runtime.machine import serial_blas
from dhm.space.coordinates import points
from dhm.space.mesh.triangulation import Mesh
from dhm.space.spde import SPDE
from tests.frames import close

STATIONS, TARGETS = np.split(np.random.default_rng(3).random((1000, 2)), 2)
FEW = STATIONS[:40]


@pytest.fixture(autouse=True)
def one_blas_thread():
    with serial_blas():
        yield


def labels(pairs):
    return {"x": pd.Index(pairs[:, 0]), "y": pd.Index(pairs[:, 1])}


def settle(pairs, **options):
    kernel = SPDE("x", "y", **options).kernel(labels(pairs))
    return kernel, kernel.places(labels(pairs))


def matern(a, b, reach):
    d = np.maximum(np.sqrt(8) * cdist(a, b) / reach, 1e-12)
    return d * special.k1(d)


def kriging_gaps(stations, targets, reach, nugget=0.25, sphere=False, mesh=None):
    """The RMS gap in the means, in expectation over exact Matérn data, and the worst relative gap in the sds."""
    targets, noise = np.vstack([targets, stations]), nugget**2 * np.eye(len(stations))
    kernel, at = settle(stations, range=reach, sphere=sphere, mesh=mesh)
    to = kernel.places(labels(targets))
    exact = matern(points(labels(targets), sphere), points(labels(stations), sphere), reach)
    found = kernel.covariance([reach], to, at)
    S = exact[-len(at) :] + noise
    W, V = np.linalg.solve(S, exact.T).T, np.linalg.solve(found[-len(at) :] + noise, found.T).T
    ratio = (kernel.variance([reach], to) - (V * found).sum(axis=1)) / (1 - (W * exact).sum(axis=1))
    return np.sqrt(((W - V) @ S * (W - V)).sum(axis=1).mean()), np.abs(np.sqrt(ratio) - 1).max()


def right_angled():
    """Its diagonals have a stiffness of exactly zero, and it is in two pieces."""
    at = np.arange(36).reshape(6, 6)
    corners = (at[:-1, :-1], at[1:, :-1], at[1:, 1:]), (at[:-1, :-1], at[1:, 1:], at[:-1, 1:])
    triangles = np.vstack([np.stack(c, axis=-1).reshape(-1, 3) for c in corners])
    nodes = np.indices((6, 6)).reshape(2, -1).T / 4
    return Mesh(np.vstack([nodes, nodes + 2]), np.vstack([triangles, triangles + 36]))


@pytest.mark.parametrize("name", ["graded", "right-angled", "sphere"])
@pytest.mark.parametrize("reach", [0.02, 0.4, 2.0])
def test_everything_equals_the_dense_inverse(name, reach):
    sphere = name == "sphere"
    stations, values = FEW * (20 if sphere else 1), [reach * (2000 if sphere else 1)]
    mesh = Mesh.around(stations, edge=400 if sphere else 0.15, sphere=sphere)
    kernel, at = settle(stations, sphere=sphere, mesh=right_angled() if name == "right-angled" else mesh)
    Q, A = kernel.precision(values).toarray(), kernel.mesh.projector(stations).toarray()
    dense, some = A @ np.linalg.solve(Q, A.T), np.array([7, 3, 3])
    close(kernel.covariance(values, at, at), dense, 1e-9)
    close(kernel.covariance(values, at[some], at[5:]), dense[some, 5:], 1e-9)
    close(kernel.covariance(values, at[:2], at[some]), dense[:2, some], 1e-9)
    close(kernel.variance(values, at), dense.diagonal(), 1e-9)
    close(kernel.log_determinant(values), np.linalg.slogdet(Q)[1], 1e-9)
    assert kernel.covariance(values, at[:0], at).shape == (0, 40)
    assert kernel.variance(values, at[:0]).shape == (0,)


@pytest.mark.quick("30-1.0", "120-0.3")
@pytest.mark.parametrize(("count", "reach"), [(30, 0.1), (30, 1.0), (120, 0.3), (500, 0.1), (500, 1.0)])
def test_the_default_mesh_is_near_exact_kriging(count, reach):
    means, sds = kriging_gaps(STATIONS[:count], TARGETS, reach)
    assert means < 0.08
    assert sds < 0.1


def test_kriging_across_the_date_line_is_near_exact():
    means, sds = kriging_gaps(FEW * 15 + [172, 50], TARGETS * 15 + [172, 50], 700, sphere=True)
    assert means < 0.08
    assert sds < 0.1


def test_the_gap_shrinks_as_the_mesh_is_refined():
    meshes = [Mesh.around(TARGETS, edge=edge, buffer=1) for edge in (0.1, 0.05, 0.025)]
    gaps = np.array([kriging_gaps(FEW, TARGETS, 0.4, mesh=mesh) for mesh in meshes])
    assert (gaps[1:] < 0.7 * gaps[:-1]).all()


@pytest.mark.parametrize("reach", [6000, 20_000, 200_000])
def test_the_variance_is_one_on_the_whole_sphere(reach):
    stations = FEW * [360, 180] - [180, 90]
    kernel, at = settle(stations, sphere=True, mesh=Mesh.around(stations, edge=500, sphere=True))
    assert np.abs(kernel.variance([reach], at) - 1).max() < 0.03
    assert kernel.doubt([reach]) is None


def test_metres_km_and_row_order_give_one_covariance():
    (km, a), (metres, b) = settle(FEW + 4000), settle(1000 * (FEW[::-1] + 4000))
    close(km.covariance([0.3], a, a), metres.covariance([300], b[::-1], b[::-1]))


@pytest.mark.parametrize("reach", [None, 0.5, dhm.priors.Uniform(0.2, 2)], ids=str)
@pytest.mark.parametrize("pairs", [FEW[:1], FEW[:2], FEW[:, :1] * [1, 2], np.vstack([FEW, FEW + 1e-9])], ids=len)
def test_awkward_stations_are_ordinary_and_repeats_share_a_value(pairs, reach):
    kernel, at = settle(np.vstack([pairs, pairs[:1]]), range=reach)
    found = kernel.covariance([0.5], at, at)
    close(found[0], found[-1], 1e-12)
    assert np.abs(found[:-1, :-1] - matern(pairs, pairs, 0.5)).max() < 0.08
    assert kernel.doubt([0.5]) is None


def test_one_place_spelt_in_two_ways_is_one_place():
    kernel, at = settle(np.array([[180.0, 10.0], [-180.0, 10.0]]), sphere=True)
    found = kernel.covariance([0.3], at, at)
    close(found, found[0, 0])


def test_a_learned_range_keeps_the_mesh_small_and_any_value_is_safe():
    kernel, at = settle(STATIONS)
    assert len(kernel.mesh.nodes) < 4000
    for reach in (0.0, 1e-200, 1e200, np.inf):
        assert np.isfinite(kernel.covariance([reach], at[:5], at[:5])).all()
        assert np.isfinite(kernel.log_determinant([reach]))
        assert (kernel.variance([reach], at) > 0).all()
        close(kernel.covariance([reach], at[:5], at[:5]).diagonal() / kernel.variance([reach], at[:5]), 1, 1e-6)


def test_a_range_that_the_mesh_cannot_show_is_doubted():
    kernel, _ = settle(FEW, mesh=Mesh.around(FEW, edge=0.1, buffer=1))
    assert "under the mesh's edge length of 0.1" in kernel.doubt([0.09])
    assert kernel.doubt([0.5]) is None
    assert "buffer=6" in kernel.doubt([4.0])


def test_threads_and_pickled_copies_agree_with_the_serial_result():
    kernel, at = settle(FEW, mesh=Mesh.around(FEW))
    ranges = [[0.2], [0.3], [0.5]] * 8
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda values: kernel.covariance(values, at, at), ranges))
    copy = pickle.loads(pickle.dumps(kernel))
    np.testing.assert_array_equal(found, [copy.covariance(values, at, at) for values in ranges])


def test_the_structure_is_a_value_with_a_readable_repr():
    structure = SPDE("x", "y", range=2, mesh=right_angled())
    assert repr(structure) == "SPDE('x', 'y', range=2, mesh=<Mesh of 72 nodes and 100 triangles on the plane>)"
    assert {structure} == {pickle.loads(pickle.dumps(structure))}
    assert structure.numeric
    assert structure.columns == ("x", "y")


def test_bad_arguments_and_places_are_explained():
    for coords, options, message in (
        ("x", {}, "needs two"),
        ("xy", {"range": -1}, "above 0"),
        ("xy", {"mesh": FEW}, "is a ndarray"),
        ("xy", {"mesh": right_angled(), "sphere": True}, "its mesh has sphere=False"),
    ):
        with pytest.raises(dhm.ModelError, match=message):
            SPDE(*coords, **options)
    with pytest.raises(dhm.DataError, match="x=50, y=0 is outside the mesh"):
        settle(FEW)[0].places(labels(np.array([[50.0, 0.0]])))
    with pytest.raises(dhm.DataError, match="'x', 'y'.*nan"):
        settle(np.array([[0.0, np.nan]]))
    with pytest.raises(dhm.DataError, match="latitude"):
        settle(np.array([[0.0, 100.0]]), sphere=True)
