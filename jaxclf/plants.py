"""The two test problems of Houska, Müller and Villanueva, ready to design for."""

from ._geometry.polytope import Polytope
from ._invariance.target_cost import TargetCost
from ._problem.costs import QuadraticCost
from ._problem.system import System

__all__ = ["paper_nominal", "paper_robust"]

_WEIGHTS = [1.0, 0.1], 0.1


def _double_integrator(disturbance: Polytope | None) -> System:
    states = Polytope.box([-1, -1], [2, 2])
    inputs = Polytope.box(-0.5, 0.5)
    return System([[1, 1], [0, 1]], [0.5, 1], states, inputs, disturbance=disturbance)


def paper_nominal() -> tuple[System, QuadraticCost]:
    """The first test problem: a constrained double integrator with a quadratic cost."""
    return _double_integrator(None), QuadraticCost(*_WEIGHTS)


def paper_robust() -> tuple[System, TargetCost]:
    """The second test problem: the same plant, disturbed along a segment.

    The paper does not print its target. This one is the smallest polytope with normals at
    multiples of 45 degrees that is invariant under the paper's gain.
    """
    half = [[0.0625, 0.009379936809], [0.0625, -0.034379936809], [0.0125, -0.084379936809]]
    target = Polytope.from_vertices(half + [[-a, -b] for a, b in half])
    system = _double_integrator(Polytope.from_vertices([[0.025, 0.025], [-0.025, -0.025]]))
    return system, TargetCost(*_WEIGHTS, gain=[-0.895, -1.367], target=target)
