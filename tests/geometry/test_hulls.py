import importlib.util
import itertools

import numpy as np
import pytest
from scipy.spatial import QhullError
from truth import same_points

from jaxclf import Polytope, SynthesisError
from jaxclf._geometry import exact, hull

needs_exact = pytest.mark.skipif(
    importlib.util.find_spec("cdd") is None, reason="needs the extra `exact` (pycddlib)"
)
CORNERS = list(itertools.product([-1, 1], repeat=2))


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
