"""Points (x, height) with their inputs. M is their lower convex hull."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._control.controller import Controller
from .._control.facets.controller import solution_of
from .._problem.units import Units
from .._templates.solution import scaled_solution


class Points(NamedTuple):
    states: Float[np.ndarray, "p nx"]
    inputs: Float[np.ndarray, "p nu"]
    heights: Float[np.ndarray, " p"]

    def take(self, chosen: np.ndarray | slice) -> "Points":
        return Points(*(part[chosen] for part in self))


def joined(parts: list[Points]) -> Points:
    return Points(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def count_of(parts: list[Points]) -> int:
    return sum(len(part.heights) for part in parts)


def vertex_points(controller: Controller, units: Units) -> Points:
    """A controller's vertices, in the inner units."""
    found = scaled_solution(solution_of(controller), controller.template, units)
    return Points(found.vertices[:, :-1], found.inputs, found.vertices[:, -1])
