import numpy as np

import jaxclf


def test_norm_costs():
    x, u = np.array([1.0, -3.0]), np.array([2.0])
    assert jaxclf.NormCost([2, 1], 0.5)(x, u) == 6
    assert jaxclf.NormCost([2, 1], 0.5, np.inf)(x, u) == 4
    assert jaxclf.NormCost([[1, 1]], 0)(x, u) == 2
