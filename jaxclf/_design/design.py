"""From a plant to a verified controller in one call."""

from .._base.arguments import as_contraction
from .._base.errors import SynthesisError
from .._control.controller import Controller
from .._geometry import tolerances
from .._geometry.polytope import Polytope
from .._problem.costs import Cost
from .._problem.scaling import checked_problem
from .._problem.system import System
from .._synthesis.synthesize import solve_program
from .refined import refined_template


def design(
    system: System,
    cost: Cost,
    facets: int | None = None,
    *,
    contraction: float = 1.0,
    domain: Polytope | None = None,
    progress: bool | None = None,
) -> Controller:
    """Find a domain, build a template on it, solve the convex program and verify the result.

    Args:
        system, cost: the problem.
        facets: the most rows that F may have. The default is 40 for one state, 200 for two, 1,500
            for three, 3,000 for four, 6,000 for five and 12,000 beyond.
        contraction: λ. Below 1, each step must bring the state into λ times the domain.
        domain: your own contractive polytope. The default is as much of the maximal one as the
            facets allow.
        progress: True or False shows or hides a progress bar. By default long work shows one on a
            terminal.

    Raises:
        ValueError: an argument is wrong.
        SynthesisError: no controller exists, or none was found that passes `verify`.
    """
    system, cost = checked_problem(system, cost)
    contraction = as_contraction(contraction)
    template = refined_template(
        system, cost, facets, contraction=contraction, domain=domain, progress=progress
    )
    controller, share = solve_program(system, cost, template, contraction, None, progress)
    if share < tolerances.SHRINKAGE:
        raise SynthesisError(
            f"The program kept only {share:.0%} of the domain, which points to a badly conditioned "
            "plant. Try a lower contraction, such as 0.99, or other facets."
        )
    return controller
