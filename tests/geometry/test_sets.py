import importlib.util
import itertools

import jax
import numpy as np
import pytest
from truth import same_points

from jaxclf import Ellipsoid, Polytope

needs_exact = pytest.mark.skipif(
    importlib.util.find_spec("cdd") is None, reason="needs the extra `exact` (pycddlib)"
)
SQUARE = np.r_[np.eye(2), -np.eye(2)]
CORNERS = list(itertools.product([-1, 1], repeat=2))
PYRAMID = [[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1], [0, 0, -1]]
CUBE = np.r_[np.eye(3), -np.eye(3)]
HARD_CASES = {
    "redundant and repeated": (np.r_[SQUARE, SQUARE, [[1, 1], [1, 1]]], [1] * 8 + [2, 9], CORNERS),
    "norms 1e8 apart": (SQUARE * [[1e-4], [1e4], [1], [1e4]], [1e-4, 1e4, 1, 1e4], CORNERS),
    "far box": (
        np.r_[SQUARE, [[1, 0]]],
        [-990, 5, 1000, 5, -995],
        list(itertools.product([-1000, -995], [-5, 5])),
    ),
    "interval": ([[1], [-1]], [1, 0.5], [[-0.5], [1]]),
    "point": (SQUARE, [1, 2, -1, -2], [[1, 2]]),
    "origin": (SQUARE, [0, 0, 0, 0], [[0, 0]]),
    "segment in 3-D": (
        np.r_[CUBE, [[1, -1, 0], [-1, 1, 0], [0, 1, -1], [0, -1, 1]]],
        [1] * 6 + [0] * 4,
        [[-1] * 3, [1] * 3],
    ),
    "pyramid": (PYRAMID, [1, 1, 1, 1, 0], [[*c, 0] for c in CORNERS] + [[0, 0, 1]]),
}


@pytest.mark.parametrize("rational", [False, pytest.param(True, marks=needs_exact)])
@pytest.mark.parametrize("case", HARD_CASES)
def test_both_representations_of_hard_sets(case, rational):
    H, h, corners = HARD_CASES[case]
    assert same_points(Polytope(H, h, exact=rational).vertices, corners)
    back = Polytope.from_vertices([*corners, corners[0], np.mean(corners, 0)], exact=rational)
    assert same_points(back.vertices, corners)
    assert same_points(Polytope(back.H, back.h).vertices, corners, 1e-8)
    assert back.contains(np.array(corners)).all()
    assert not back.contains(np.max(corners, 0) + 1e-3)


def test_redundant_rows_are_dropped():
    assert len(Polytope(*HARD_CASES["redundant and repeated"][:2]).h) == 4


@pytest.mark.parametrize("tilt", [1e-6, 1e-9, 1e-12, 1e-15])
def test_nearly_parallel_rows(tilt):
    polytope = Polytope(np.r_[SQUARE, [[1, tilt], [1, -tilt]]], np.ones(6))
    assert polytope.volume == pytest.approx(4 - tilt, abs=1e-9)
    assert np.abs(polytope.vertices).max() <= 1 + 1e-9


def test_coordinates_1e8_apart():
    corners = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) * [1e-4, 1e4]
    diamond = Polytope.from_vertices(corners)
    assert same_points(Polytope(diamond.H, diamond.h).vertices / [1e-4, 1e4], SQUARE)
    assert not diamond.contains([1.01e-4, 0])


@pytest.mark.parametrize("rational", [False, pytest.param(True, marks=needs_exact)])
@pytest.mark.parametrize(
    ("H", "h", "word"),
    [
        (SQUARE, [1, 1, -2, 1], "empty"),
        ([[0, 0]], [-1], "empty"),
        ([[1, 0], [-1, 0]], [-1, -1], "empty"),
        (SQUARE[:3], [1, 1, 1], "unbounded"),
        ([[1, 0], [-1, 0]], [1, 1], "unbounded"),
        (SQUARE, [1, 1, 1, np.inf], "unbounded"),
    ],
)
def test_empty_and_unbounded_sets_are_named(H, h, word, rational):
    polytope = Polytope(H, h, exact=rational)
    assert word in repr(polytope)
    with pytest.raises(ValueError, match=word):
        _ = polytope.vertices


def test_ellipsoid_against_closed_forms():
    ellipse = Ellipsoid([1 / 4, 1 / 9], center=[1, 0])
    direction = np.array([1.0, 2.0])
    assert ellipse.support_point(direction) @ direction == pytest.approx(1 + np.hypot(2, 6))
    inside = jax.jit(ellipse.contains)(np.array([[3, 0], [1, -3], [3.01, 0]]))
    assert inside.tolist() == [True, True, False]


def test_sets_are_immutable():
    lower = np.array([-1.0, -1.0])
    box = Polytope.box(lower, 1)
    lower[0] = -5
    assert box.volume == pytest.approx(4)
    with pytest.raises(ValueError, match="read-only"):
        box.h[0] = 2
