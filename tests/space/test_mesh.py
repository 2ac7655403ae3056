"""Building, checking, searching and drawing meshes."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import Delaunay

import dhm
from dhm.space.mesh.triangulation import Mesh
from tests.frames import close

UNIT = np.random.default_rng(1).random((80, 2))
SQUARE, HALVES = [[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]
PLANE = {
    "scatter": UNIT,
    "one": np.zeros((1, 2)),
    "two": np.array([[0.0, 0.0], [1.0, 0.0]]),
    "line": UNIT[:, :1] * [1, 0.5],
    "repeats": np.vstack([UNIT, UNIT, UNIT + 1e-12]),
    "grid": np.indices((5, 5)).reshape(2, -1).T / 4,
}
SPHERE = {
    "sahel": UNIT * [55, 15] + [-18, 5],
    "date line": np.column_stack([(UNIT[:, 0] * 30 + 345) % 360 - 180, UNIT[:, 1] * 20 - 30]),
    "pole": np.vstack([UNIT * [360, 15] + [-180, 75], [0, 90]]),
    "one": np.array([[180.0, -90.0]]),
    "antipodes": np.array([[0.0, 0.0], [180.0, 0.0]]),
    "globe": UNIT * [360, 180] - [180, 90],
}


def lengths(corners):
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)


def angles(mesh):
    a = lengths(mesh.positions[mesh.triangles])
    b, c = np.roll(a, 1, axis=1), np.roll(a, 2, axis=1)
    return np.degrees(np.arccos((b * b + c * c - a * a) / (2 * b * c)))


def euler(mesh):
    """1 for a disc and 2 for a sphere. A hanging node or a hole lowers it."""
    return len(mesh.nodes) - (3 * len(mesh.triangles) + len(mesh.boundary)) / 2 + len(mesh.triangles)


@pytest.mark.parametrize("name", PLANE)
def test_a_plane_mesh_is_fine_at_the_stations_well_shaped_and_covers_its_buffer(name):
    points = PLANE[name]
    mesh = Mesh.around(points, edge=0.05, buffer=2)
    close(lengths(mesh.nodes[mesh.locate(points)[0]]), 0.05)
    assert 29.9 < angles(mesh).min() <= angles(mesh).max() < 90.1
    assert euler(mesh) == 1
    assert len(mesh.nodes) < 1500
    turn = np.linspace(0, 2 * np.pi, 50)
    rim = (points[:, None] + 2 * np.column_stack([np.cos(turn), np.sin(turn)])).reshape(-1, 2)
    close(mesh.projector(rim) @ mesh.nodes, rim)


@pytest.mark.parametrize("name", SPHERE)
def test_a_sphere_mesh_has_no_special_places(name):
    points, whole = SPHERE[name], name in ("globe", "antipodes")
    edge = 600 if whole else 150
    mesh = Mesh.around(points, edge=edge, buffer=1500, sphere=True)
    assert np.abs(lengths(mesh.positions[mesh.locate(points)[0]]) / edge - 1).max() < 0.3
    assert 25 < angles(mesh).min() <= angles(mesh).max() < 105
    assert euler(mesh) == 1 + whole
    assert whole or len(mesh.nodes) < 2500
    found, (lon, lat) = mesh.projector(points) @ mesh.positions, np.radians(points.T)
    expected = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    close(found / np.linalg.norm(found, axis=1, keepdims=True), expected)
    assert (np.linalg.norm(mesh.positions[mesh.boundary.ravel(), None] - 6371 * expected, axis=2) > 1490).all()


def test_trimming_the_buffer_leaves_no_holes():
    for buffer in np.linspace(0, 3000, 25):
        assert euler(Mesh.around(SPHERE["sahel"], edge=200, buffer=buffer, sphere=True)) == 1


@pytest.mark.parametrize("name", PLANE)
def test_units_and_row_order_do_not_change_the_mesh(name):
    points = PLANE[name] + [500, 4000]
    km, metres = Mesh.around(points, edge=0.125, buffer=1), Mesh.around(1000 * points[::-1], edge=125, buffer=1000)
    np.testing.assert_array_equal(km.triangles, metres.triangles)
    close(metres.nodes / 1000, km.nodes, 1e-12)
    assert Mesh.around(points) == Mesh.around(points[::-1])


def test_points_are_found_among_holes_slivers_and_flipped_triangles():
    rng = np.random.default_rng(2)
    nodes = np.vstack([SQUARE, rng.random((300, 2)) ** 3])
    # Triangulated while stretched, so that it is far from Delaunay as it lies.
    oracle, points = Delaunay(nodes * [30, 1]), rng.random((5000, 2))
    home, kept = oracle.find_simplex(points * [30, 1]), np.arange(len(oracle.simplices)) % 11 > 0
    triangles = oracle.simplices.copy()
    triangles[::2] = triangles[::2, ::-1]
    mesh, inside = Mesh(nodes, triangles[kept]), points[kept[home]]
    np.testing.assert_array_equal(mesh.locate(inside)[0], triangles[home[kept[home]]])
    close(mesh.projector(inside) @ nodes, inside)
    close(mesh.projector(nodes).toarray(), np.eye(len(nodes)))
    assert mesh.projector(points[:0]).shape == (0, len(nodes))
    with pytest.raises(dhm.DataError, match=rf"\(and {len(points) - len(inside) - 1:,} more\) is outside"):
        mesh.locate(points)


def test_a_point_outside_is_named_with_the_way_out():
    with pytest.raises(dhm.DataError, match=r"x=1.5, y=0.25 is outside the mesh.*Mesh.around"):
        Mesh(SQUARE, HALVES).locate([[1, 0.5], [1.5, 0.25]])
    with pytest.raises(dhm.DataError, match=r"longitude=-135, latitude=-30 is outside.*sphere=True"):
        Mesh([[0, 0], [90, 0], [0, 90]], [[0, 1, 2]], sphere=True).locate([[45, 30], [-135, -30]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 2], HALVES), "shape"),
        (([["a", "b"]], HALVES), "not a table of numbers"),
        (([*SQUARE[:3], [0, np.nan]], HALVES), "row 3"),
        ((SQUARE, [[0, 1, 2, 3]]), "three node numbers"),
        ((SQUARE, np.add(HALVES, 1)), "triangle 1 has the node 4.*subtract 1"),
        ((SQUARE, [[0, 1, 2.5]]), "node 2.5"),
        ((SQUARE, HALVES[:1]), "node 3 is in no triangle"),
        ((SQUARE, [*HALVES, [0, 1, 1]]), "triangle 2.*no area"),
        ((SQUARE, [*HALVES, [0, 1, 3]]), "triangles 0 and 2 overlap"),
        (([*SQUARE, [0, 0]], [[0, 1, 2], [4, 2, 3]]), "nodes 0 and 4"),
        ((np.multiply(SQUARE, 100), HALVES, True), "longitude and then the latitude"),
        ((SQUARE, HALVES, "yes"), "True or False"),
    ],
)
def test_a_bad_mesh_is_explained(arguments, message):
    with pytest.raises(dhm.ModelError, match=message):
        Mesh(*arguments)


def test_bad_requests_for_a_mesh_are_explained():
    for options, message in (({"edge": 0}, "above 0"), ({"buffer": -1}, "at least 0"), ({"edge": 1e-5}, "longer edge")):
        with pytest.raises(dhm.ModelError, match=message):
            Mesh.around(UNIT, **options)
    with pytest.raises(dhm.DataError, match="no points"):
        Mesh.around(UNIT[:0])


def test_a_mesh_is_an_immutable_value():
    nodes = np.array(SQUARE, float)
    mesh = Mesh(nodes, HALVES)
    nodes[0] = 9
    copy = pickle.loads(pickle.dumps(mesh))
    assert {mesh, copy} == {Mesh(SQUARE, HALVES)}
    with pytest.raises(ValueError, match="read-only"):
        copy.nodes[0] = 9


def test_a_plot_is_labelled_and_keeps_the_date_line_in_one_piece():
    points = pd.DataFrame(SPHERE["date line"], columns=["lon", "lat"])
    figure = Mesh.around(points, edge=400, buffer=500, sphere=True).plot(points)
    plt.close(figure)
    (axis,) = figure.axes
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("lon", "lat")
    assert "nodes" in axis.get_title("left")
    assert np.ptp(axis.get_xlim()) < 90
