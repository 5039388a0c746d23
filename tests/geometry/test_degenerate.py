"""Sets whose scales or degeneracy strain HiGHS and Qhull."""

import itertools

import numpy as np
import pytest
from scipy.spatial import ConvexHull
from scipy.stats import special_ortho_group

import jaxclf
from jaxclf import Polytope, System
from jaxclf._geometry import exact
from jaxclf._geometry.halfspaces import minimize_linear

box = Polytope.box


def turned_grid(seed):
    grid = np.array(list(itertools.product((-1, 0, 1), repeat=5)))
    return (grid @ special_ortho_group.rvs(5, random_state=seed).T).round(10)


def wrench_cone(seed):
    """Two rectangular feet on flat ground, with friction pyramids."""
    rng = np.random.default_rng(seed)
    friction, wrenches = rng.uniform(0.3, 1), [np.zeros(6)]
    signs = list(itertools.product((-1, 1), repeat=2))
    for foot, corner, side in itertools.product(rng.normal(size=(2, 2)), signs, signs):
        force = np.r_[friction * np.array(side), 1]
        place = np.r_[0.3 * foot + np.multiply(corner, [0.11, 0.05]), 0]
        wrenches.append(np.r_[force, np.cross(place, force)])
    return np.round(wrenches, (9, 12, 20)[seed % 3])


@pytest.mark.parametrize("seed", range(6))
def test_the_volume_of_a_turned_grid(seed):
    assert Polytope.from_vertices(turned_grid(seed)).volume == pytest.approx(32, rel=1e-7)


def test_disturbances_are_uniform_on_a_turned_grid():
    system = System(np.eye(5), np.ones(5), disturbance=Polytope.from_vertices(turned_grid(2)))
    w = np.reshape(jaxclf.sample_scenarios(system, 0, 2000, 100).w, (-1, 5))
    assert np.abs(w.mean(0)).max() < 0.005 and np.abs(np.cov(w.T) - np.eye(5) / 3).max() < 0.004


@pytest.mark.parametrize("seed", range(9))
def test_the_round_trip_of_a_wrench_cone(seed, monkeypatch):
    monkeypatch.setattr(exact, "available", lambda: False)
    points = wrench_cone(seed)
    first = Polytope.from_vertices(points)
    again = Polytope(first.H, first.h)
    volume = ConvexHull(points, qhull_options="QJ").volume
    assert [first.volume, again.volume] == pytest.approx([volume, volume], rel=1e-5)
    assert again.contains(points).all()


@pytest.mark.parametrize("speed", [1e6, 1e10, 1e14])
def test_a_far_bound_leaves_the_maximal_set_alone(speed):
    def volume(limit):
        states = box([-1, -limit], [1, limit])
        system = System([[1, 0.1], [0, 1]], [0.005, 0.1], states, box(-1, 1))
        return jaxclf.maximal_contractive_set(system).volume

    assert volume(speed) == pytest.approx(volume(np.inf)) == pytest.approx(5.335, abs=1e-3)


def test_a_far_bound_leaves_the_others_alone():
    assert not box([-1, -1e14], [1, 1e14]).contains([50, 0])
    assert not box([0, None], [None, 1e14]).contains([-50, 0])


@pytest.mark.parametrize("size", [1e-11, 1e16])
def test_a_linear_program_with_extreme_entries(size):
    found = minimize_linear(-np.ones(1), np.array([[size]]), np.array([2 * size]))
    assert found.solved and found.point == pytest.approx(2)
