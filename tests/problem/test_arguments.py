import re

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import slow
from scipy import sparse
from truth import INPUTS, STATES, A, B, Q, R, assert_keeps_promises

import jaxclf
from jaxclf import Polytope, QuadraticCost, SynthesisError, System, TargetCost, design, plants

box, inf = Polytope.box, np.inf
SYSTEM, COST = plants.paper_nominal()
ROBUST, TARGET_COST = plants.paper_robust()
TYPED = {
    "lists": lambda: (
        System([[1, 1], [0, 1]], [0.5, 1], box([-1, -1], [2, 2]), box([-0.5], [0.5])),
        QuadraticCost([1, 0.1], 0.1),
    ),
    "scalar bounds": lambda: (System(A.astype(int), B, box(-1, 2), box(-0.5, 0.5)), COST),
    "columns": lambda: (
        System(A, B, box([[-1], [-1]], [[2], [2]]), INPUTS),
        QuadraticCost([[1], [0.1]], [0.1]),
    ),
    "jax": lambda: (
        System(jnp.array(A), jnp.array(B), STATES, INPUTS),
        QuadraticCost(jnp.array(Q), jnp.array(R)),
    ),
    "float32": lambda: (
        System(np.float32(A), np.float32(B), STATES, INPUTS),
        QuadraticCost(np.float32(Q), np.float32(R)),
    ),
    "halfspaces": lambda: (System(A, B, STATES, Polytope([2, -2], [[1], [1]])), COST),
}


@pytest.mark.parametrize("style", TYPED)
def test_input_as_people_type_it(nominal, style):
    found = design(*TYPED[style](), facets=45)
    assert found.mean_value() == pytest.approx(nominal.mean_value(), rel=1e-6)
    np.testing.assert_allclose(found([[0.4], [0.3]]), nominal([0.4, 0.3]), atol=1e-4)


@pytest.mark.parametrize(
    ("loose", "wide"),
    [
        ((A, B, box([-1, -inf], [2, inf]), INPUTS), (A, B, box([-1, -50], [2, 50]), INPUTS)),
        slow((A, B, box([-1, -1e6], [2, 1e6]), INPUTS), (A, B, box([-1, -5], [2, 5]), INPUTS)),
        slow((A, B, STATES, box(-inf, inf)), (A, B, STATES, box(-50, 50))),
        ((2, 1, box(-inf, inf), INPUTS), (2, 1, box(-50, 50), INPUTS)),
    ],
)
def test_infinite_bounds_that_the_other_limits_make_finite(loose, wide):
    found, expected = (design(System(*plant), QuadraticCost(1, 1), 60) for plant in (loose, wide))
    assert found.domain.volume == pytest.approx(expected.domain.volume, rel=0.02)
    assert_keeps_promises(found)


def noisy(size):
    return System(A, B, STATES, INPUTS, disturbance=box([-size] * 2, size))


STUCK = System([[1.1, 0], [0, 0.5]], [0, 1], STATES, INPUTS)
BAD_INPUT = {
    "A must be a square": lambda: System([[1, 2, 3]], B, STATES, INPUTS),
    "A must be a rectangular array": lambda: System([[1, 2], [3]], B, STATES, INPUTS),
    "B must have 2 rows": lambda: System(A, [1, 2, 3], STATES, INPUTS),
    "A contains NaN": lambda: System(A * np.nan, B, STATES, INPUTS),
    "state_set has dimension 3": lambda: System(A, B, box([-1] * 3, 1), INPUTS),
    "state_set must be a ConvexSet": lambda: System(A, B, (-1, 2), INPUTS),
    "state_set does not contain the origin": lambda: System(A, B, box(1, 2), INPUTS),
    "input_set does not contain the origin": lambda: System(A, B, STATES, box(1e-6, 2e-6)),
    "disturbance is unbounded": lambda: noisy(inf),
    "B of models[1]": lambda: System(A, B, STATES, INPUTS, [(A, B), (A, A)]),
    "lower[1] = 3 is above upper[1]": lambda: box([0, 3], [1, 2]),
    "upper contains NaN": lambda: box(0, np.nan),
    "Q is indefinite": lambda: QuadraticCost([[1, 2], [2, 1]], 1),
    "R is indefinite": lambda: QuadraticCost(1, -1e-9),
    "Q must be symmetric": lambda: QuadraticCost([[1, 1], [0, 1]], 1),
    "Q has shape (3, 3)": lambda: design(SYSTEM, QuadraticCost([1, 1, 1], 1)),
    "P is singular": lambda: jaxclf.Ellipsoid([1, 0]),
    "TargetCost.for_system": lambda: design(ROBUST, COST),
    "contraction (λ) must lie in [0, 1]": lambda: design(SYSTEM, COST, contraction=1.1),
    "facets must be a whole number": lambda: design(SYSTEM, COST, 45.5),
    "facets is 1000000, over the limit": lambda: design(SYSTEM, COST, 10**6),
    "25 states": lambda: System(np.eye(25), np.ones(25), box([-1] * 25, 1), INPUTS),
    "A would be a matrix of the shape (100000, 100000)": lambda: System(sparse.eye(10**5), B),
    "Q would be a matrix of the shape (100000, 100000)": lambda: QuadraticCost(np.ones(10**5), 1),
    "H would be a matrix of the shape (200000, 100000)": lambda: box(np.zeros(10**5), 1),
    "leave x[0] unbounded": lambda: design(System(A, B, box([-inf, -1], [inf, 1]), INPUTS), COST),
    "F must start with": lambda: jaxclf.Template.from_halfspaces(
        [[1, -1], [1, 0], [-1, 0]], [1] * 3
    ),
    "strategy must be one of": lambda: jaxclf.paper_template(SYSTEM, COST, 0, "S4", 40),
    "key must be a JAX key": lambda: jaxclf.sample_scenarios(SYSTEM, "seed"),
}
NO_ANSWER = {
    "cannot be stabilised": lambda: design(STUCK, COST),
    "disturbance is too large for the input": lambda: TargetCost.for_system(noisy(0.6), Q, R),
    "disturbance is too large": lambda: design(noisy(0.6), jaxclf.ZeroCost()),
    "target is not robustly invariant": lambda: design(noisy(0.1), TARGET_COST),
    "gain does not stabilise": lambda: jaxclf.robust_invariant_target(ROBUST, [0.9, 1.4]),
    "contraction is too small": lambda: design(
        System(np.diag([0.9, 1]), [0, 1], STATES, INPUTS), COST, contraction=0.5
    ),
    "narrow models": lambda: design(
        System(2, 1, box(-1, 1), INPUTS, [(0.5, 1), (3, 1)]), QuadraticCost(1, 1)
    ),
}


@pytest.mark.parametrize("message", BAD_INPUT | NO_ANSWER)
def test_refusals_name_their_cause(message):
    with pytest.raises(
        ValueError if message in BAD_INPUT else SynthesisError, match=re.escape(message)
    ):
        (BAD_INPUT | NO_ANSWER)[message]()


@pytest.mark.parametrize("plant", [plants.paper_nominal, plants.paper_robust])
def test_too_few_facets_says_how_many_are_enough(plant):
    with pytest.raises(ValueError, match="too few") as caught:
        design(*plant(), facets=4)
    enough = int(re.search(r"facets=(\d+)", str(caught.value))[1])
    assert len(design(*plant(), facets=enough).z) <= enough


@pytest.mark.versions
def test_sparse_matrices_are_their_dense_selves():
    def stated(matrix):
        states = Polytope(matrix(STATES.H), STATES.h)
        system = System(matrix(A), matrix(B), states, models=[(matrix(A), matrix(0.9 * B))])
        return system, QuadraticCost(matrix(Q), matrix(R), matrix([[0.1], [0]]))

    assert stated(sparse.csr_array) == stated(sparse.csc_matrix) == stated(np.array)


@pytest.mark.parametrize(
    "call",
    [
        lambda Q: jaxclf.with_input_rate(System(A, B), QuadraticCost(Q, [[1]])),
        lambda Q: jaxclf.with_input_rate(System(A, B), jaxclf.NormCost(Q, 1)),
        lambda Q: jaxclf.with_input_rate(System(A, np.eye(2)), QuadraticCost(1, 1), weight=Q),
        lambda Q: QuadraticCost(Q, 1, N=[0.1, 0]),
        lambda Q: jaxclf.TargetCost(Q, 1, [0, 0], STATES),
        lambda Q: jaxclf.TargetCost.for_system(System(A, B, STATES, INPUTS), Q, 1),
    ],
)
def test_a_one_by_one_matrix_is_spread_with_a_warning_and_a_scalar_without(call):
    with pytest.warns(UserWarning, match="1 × 1 matrix.*2 × 2") as caught:
        spread = call([[2.0]])
    assert [each.filename for each in caught] == [__file__] and spread == call(2.0)
