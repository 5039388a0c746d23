"""The unknowns of the paper's program, in the problem's units and in the user's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Numeric
from .._base.record import replace
from .._problem.units import Units
from .template import Template, reconfigured, row_lengths


class Solution(NamedTuple):
    z: Float[Numeric, " f"]
    vertices: Float[Numeric, "v n"]
    inputs: Float[Numeric, "v nu"]


def reference_solution(template: Template, nu: int) -> Solution:
    """The template's own point, with zero inputs if it knows none."""
    vertices = template.internal.vertices
    inputs = template.internal.inputs
    return Solution(
        template.z, vertices, np.zeros((len(vertices), nu)) if inputs is None else inputs
    )


def at_solution(template: Template, solution: Solution) -> Template:
    """The template with this solution as its own point."""
    moved = reconfigured(template, vertices=solution.vertices, inputs=solution.inputs)
    return replace(moved, z=solution.z)


def user_solution(solution: Solution, template: Template, units: Units) -> Solution:
    """A scaled solution, for the user's template."""
    return Solution(
        solution.z * row_lengths(template, units) + template.F @ units.vertex_origin,
        solution.vertices * units.vertex + units.vertex_origin,
        solution.inputs * units.input + units.setpoint_input,
    )


def scaled_solution(solution: Solution, template: Template, units: Units) -> Solution:
    """The inverse of `user_solution`."""
    return Solution(
        (solution.z - template.F @ units.vertex_origin) / row_lengths(template, units),
        (solution.vertices - units.vertex_origin) / units.vertex,
        (solution.inputs - units.setpoint_input) / units.input,
    )
