"""The finite-element matrices, against hand results and exact integrals."""

import numpy as np
import pytest
from scipy.spatial import Delaunay

from dhm.space.mesh.elements import Elements, raw_variance
from dhm.space.mesh.triangulation import Mesh
from tests.frames import close


@pytest.mark.parametrize("triangle", [[0, 1, 2], [2, 1, 0]])
def test_one_right_triangle_by_hand(triangle):
    elements = Elements.of(Mesh([[0, 0], [3, 0], [0, 3]], [triangle]))
    G = np.array([[2, -1, -1], [-1, 1, 0], [-1, 0, 1]]) / 2
    close(elements.mass, [1.5, 1.5, 1.5])
    close(elements.stiffness.toarray(), G)
    K = 4 * 1.5 * np.eye(3) + G
    close(elements.precision(np.sqrt(2)).toarray(), K @ K / 1.5 / (16 * np.pi))


def test_linear_functions_are_integrated_exactly():
    nodes = np.vstack([[[0, 0], [2, 0], [2, 1], [0, 1]], np.random.default_rng(0).random((40, 2)) * [2, 1]])
    elements = Elements.of(Mesh(nodes, Delaunay(nodes).simplices))
    f, g = 1 + nodes @ [2, 3], nodes @ [-1, 4]
    close(elements.mass @ f, 9)
    close(f @ elements.stiffness @ g, 20)
    close(elements.stiffness @ np.ones(44), 0)


def test_the_sphere_has_its_area_and_its_first_harmonic():
    mesh = Mesh.around([[0, 0], [180, 0]], edge=500, sphere=True)
    elements, z = Elements.of(mesh), mesh.positions[:, 2] / 6371
    close(elements.mass.sum() / (4 * np.pi * 6371**2), 1, 0.002)
    close(z @ elements.stiffness @ z / (8 * np.pi / 3), 1, 0.002)


@pytest.mark.parametrize("reach", [50, 3000, 1e5])
def test_the_variance_on_the_sphere_is_the_sum_over_harmonics(reach):
    kappa, degree = np.sqrt(8) / reach, np.arange(2e6)
    terms = (2 * degree + 1) / (4 * np.pi * 6371**2) / (kappa**2 + degree * (degree + 1) / 6371**2) ** 2
    close(raw_variance(kappa, True) / terms.sum(), 1, 1e-7)
