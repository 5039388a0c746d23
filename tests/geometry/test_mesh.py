import numpy as np

from jaxclf._geometry.epigraph import Mesh


def test_weights_give_the_state_beside_a_sliver():
    """Plans leave points a rounding error off a limit, and three of those make a sliver."""
    rng = np.random.default_rng(0)
    wall = np.c_[rng.uniform(0.01, 0.02, 200), rng.uniform(-1, -1 + 3e-12, 200)]
    points = np.r_[[[0, 0], [1, 1], [-1, 1], [-1, -1], [1, -1]], wall]
    values = np.sum(points**2, axis=1) * rng.uniform(1, 1 + 1e-6, len(points))
    x = np.c_[rng.uniform(0.01, 0.02, 2000), np.full(2000, -1 + 1e-12)]
    combinations, inside = Mesh(points, values).locate(x)
    found = np.einsum("kc,kcn->kn", combinations.weights, points[combinations.corners])
    assert inside.any() and np.abs(found - x)[inside].max() < 1e-8
