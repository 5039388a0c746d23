"""The last touch to a certificate's weights."""

import numpy as np

from jaxclf._control.certificate import Points
from jaxclf._design.growth.certification import refined
from jaxclf._geometry.combinations import Combinations


def test_an_error_across_a_steep_valley_is_taken_out_and_no_other_weight_changes():
    x = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [0.5, 1e-3], [0.6, -1e-3]])
    points = Points(x, np.zeros((7, 1)), np.array([0, 1e-6, 1e3, 1e-6, 1e3, 1e-3, 1e-3]))
    axes = Combinations(np.arange(1, 5)[:, None], np.ones((4, 1)))
    exact = Combinations(np.tile([1, 5, 6], (1, 7, 1)), np.tile([0.5, 0.2, 0.2], (1, 7, 1)))
    later = exact.of(x)
    rough = exact._replace(weights=exact.weights + np.array([0, 1e-9, 0]))

    found = refined(rough, later, points, axes)
    in_the_valley = [1, 3, 5, 6]
    assert np.abs(found.of(x) - later)[0, in_the_valley, 1].max() < 1e-17
    np.testing.assert_allclose(found.weights, exact.weights, atol=1e-8)
    np.testing.assert_array_equal(found.weights[0, [2, 4]], rough.weights[0, [2, 4]])
