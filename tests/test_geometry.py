import importlib.util
import itertools

import jax
import numpy as np
import pytest
from scipy.spatial import QhullError
from truth import same_points

from jaxclf import Ellipsoid, Polytope, SynthesisError
from jaxclf._geometry import exact, hull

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


@needs_exact
@pytest.mark.parametrize("n", [2, 3, 4])
def test_qhull_agrees_with_rational_arithmetic(n):
    rng = np.random.default_rng(n)
    for _ in range(5):
        # Small integers give many degenerate vertices.
        H = np.r_[np.eye(n), -np.eye(n), rng.integers(-2, 3, (12, n))]
        h = rng.integers(1, 4, len(H))
        assert same_points(Polytope(H, h).vertices, Polytope(H, h, exact=True).vertices)
        points = rng.integers(-2, 3, (25, n))
        fast, sure = Polytope.from_vertices(points), Polytope.from_vertices(points, exact=True)
        assert same_points(fast.vertices, sure.vertices)
        assert same_points(np.c_[fast.H, fast.h], np.c_[sure.H, sure.h])


def failing_qhull(*_, **__):
    raise QhullError("QH6271 precision error")


@needs_exact
def test_rational_arithmetic_is_the_last_resort(monkeypatch):
    monkeypatch.setattr(hull, "ConvexHull", failing_qhull)
    cube = Polytope.from_vertices(list(itertools.product([-1, 1], repeat=3)))
    assert cube.volume == pytest.approx(8)


def test_a_qhull_failure_is_reported_without_its_dump(monkeypatch):
    monkeypatch.setattr(hull, "ConvexHull", failing_qhull)
    monkeypatch.setattr(exact, "available", lambda: False)
    with pytest.raises(SynthesisError, match="extra `exact`") as caught:
        Polytope.from_vertices(CORNERS)
    assert "QH" not in str(caught.value)


def test_a_wrong_hull_is_noticed_and_retried(monkeypatch):
    real, calls = hull.ConvexHull, []

    def loses_a_point_once(points, **options):
        calls.append(options)
        return real(points[:-1] if len(calls) == 1 else points, **options)

    monkeypatch.setattr(hull, "ConvexHull", loses_a_point_once)
    assert same_points(Polytope.from_vertices(CORNERS).vertices, CORNERS)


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
