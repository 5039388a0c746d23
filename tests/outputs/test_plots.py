import matplotlib.pyplot as plt
import numpy as np
import pytest
from conftest import slow
from truth import (
    larger_controller,
)
from variety import BUILDS

import jaxclf
from jaxclf import plot


@pytest.mark.parametrize("states", ["1", "2", slow("3"), slow("stated")])
@pytest.mark.versions
def test_plots_draw_on_the_axes_given(states):
    controller = BUILDS[states]()
    figure, flat = plt.subplots(1, 4)
    solid = figure.add_subplot(projection=None if states == "1" else "3d")
    rollout = jaxclf.simulate(controller, controller.domain.vertices, steps=5)
    drawn = [
        plot.partition(controller, rollout, flat[0]),
        plot.contours(controller, ax=flat[1], reference=lambda x: np.sum(x**2, axis=1)),
        plot.feedback(controller, flat[2]),
        plot.history(jaxclf.TuneResult(controller, np.array([3.0, 2.0]), 3.0, 1.9), flat[3]),
        plot.epigraph(controller, solid),
    ]
    figure.canvas.draw()
    plt.close(figure)
    assert drawn == [*flat, solid] and all(ax.has_data() for ax in drawn)
    assert ("slice" in flat[0].get_title()) == (states == "3")


def test_the_regions_drawn_fill_the_slice():
    controller, at = larger_controller(3), np.array([0, 0.5, 0])
    ax = plot.partition(controller, plane=(0, 2), at=at)
    plt.close(ax.figure)
    area = sum(
        jaxclf.Polytope.from_vertices(path.vertices).volume
        for path in ax.collections[0].get_paths()
    )
    domain = controller.domain
    assert area == pytest.approx(
        jaxclf.Polytope(domain.H[:, [0, 2]], domain.h - domain.H @ at).volume
    )
