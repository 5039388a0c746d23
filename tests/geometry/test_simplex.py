"""The dual simplex method, against HiGHS on the same linear program."""

import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from jaxclf._control.points.law import program_of
from jaxclf._geometry.pivoting import PLACEHOLDER, Basis, Columns, pivot_towards, weights_of
from jaxclf._geometry.simplex import Query, big_m, search_for
from jaxclf._problem.uncertainty import Tube

pytestmark = pytest.mark.versions
LATTICE = np.array(sorted(itertools.product(np.linspace(-1, 1, 5), repeat=3), key=np.linalg.norm))


@jax.jit
def solved(program, targets):
    def one(target):
        basis, confirmed, _ = search_for(len(target) - 1, program, Query(target, program.level))
        weights = weights_of(basis, target - program.generators.vectors @ basis.signs)
        return basis.members, weights, basis.costs @ weights, confirmed

    return jax.lax.map(one, targets)


@pytest.mark.parametrize("kind", ["scattered", "ties", "many scales"])
def test_it_finds_the_optimum_with_a_whole_basis(kind):
    rng = np.random.default_rng(0)
    points = LATTICE * rng.uniform(0.7, 1, LATTICE.shape) if kind == "scattered" else LATTICE
    if kind == "many scales":
        points = points * np.geomspace(1e-3, 1, len(points))[:, None]
    values = np.sum(points**2, axis=1)
    values /= values.max()
    generators = np.array([[0.1, 0, 0], [0.05, 0.05, 0]]) * np.abs(points[1]).max()
    tube = Tube(np.zeros(3), generators, np.zeros((0, 3)), np.zeros((1, 3)))
    # The points themselves, and states on the axes, have weights of 0.
    x = np.r_[points[::6], 0.3 * np.eye(3), rng.uniform(-1.1, 1.1, (30, 3))]
    targets = np.c_[x, np.ones(len(x))]
    members, weights, costs, confirmed = solved(
        program_of(points, values, tube, np.eye(3)), targets
    )
    assert confirmed.all() and (members != PLACEHOLDER).all()

    columns = np.c_[np.r_[points, generators], np.r_[np.ones(len(points)), 0, 0]].T
    bounds = [(0, None)] * len(points) + [(-1, 1)] * 2
    exact = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    outcomes = set()
    for target, cost in zip(targets, np.asarray(costs), strict=True):
        truth = linprog(np.r_[values, 0, 0], None, None, columns, target, bounds, options=exact)
        outcomes.add(truth.success)
        if truth.success:
            assert cost == pytest.approx(truth.fun, rel=1e-7, abs=1e-9)
        else:
            assert cost > 1e-6 * big_m(np.dtype(float))
    assert outcomes == {True, False}


def test_a_basis_of_many_rows_gives_the_optimum_too():
    rng = np.random.default_rng(0)
    points = np.r_[np.zeros((1, 12)), rng.uniform(-1, 1, (200, 12))]
    values = np.sum(points**2, axis=1) / np.sum(points**2, axis=1).max()
    none = np.zeros((0, 12))
    program = program_of(points, values, Tube(np.zeros(12), none, none, none), np.eye(12))
    targets = np.c_[rng.uniform(-0.3, 0.3, (10, 12)), np.ones(10)]
    _, _, costs, confirmed = solved(program, targets)
    columns = np.c_[points, np.ones(len(points))].T
    expected = [linprog(values, None, None, columns, target).fun for target in targets]
    assert confirmed.all()
    np.testing.assert_allclose(costs, expected, rtol=1e-7)


def test_pivots_bring_a_generator_back_from_the_wrong_bound():
    rng = np.random.default_rng(0)
    points = LATTICE * rng.uniform(0.7, 1, LATTICE.shape)
    generators = 0.01 * rng.normal(size=(6, 3))
    vectors = np.c_[np.r_[generators, points], np.r_[np.zeros(6), np.ones(len(points))]].T
    costs = np.r_[np.zeros(6), np.sum(points**2, axis=1)]
    bounds = [(-1, 1)] * 6 + [(0, None)] * len(points)
    here, there = np.array([[0.3, 0.2, -0.4, 1], [0.4, 0.5, -0.1, 1]])
    first = linprog(costs, None, None, vectors, here, bounds).x
    is_member = np.r_[np.abs(first[:6]) < 1 - 1e-9, first[6:] > 1e-9]
    members = np.flatnonzero(is_member).astype(np.int32)
    wrong = -first[:6].round() * ~is_member[:6]
    square = vectors[:, members]
    start = Basis(members, square, costs[members], np.linalg.inv(square), wrong)
    columns = Columns(vectors, costs, np.abs(vectors[:3]).max(0))
    basis, found, _ = jax.jit(pivot_towards, static_argnums=1)(columns, 3, there, start, 1.0)
    cost = basis.costs @ weights_of(basis, there - vectors[:, :6] @ basis.signs)
    assert found and cost == pytest.approx(linprog(costs, None, None, vectors, there, bounds).fun)
