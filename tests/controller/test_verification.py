import equinox as eqx
import numpy as np
import pytest

import jaxclf
from jaxclf._base.record import replace_internal
from jaxclf._control.facets.controller import make_controller
from jaxclf._problem.problem import Statement
from jaxclf._templates.template import Solution


def edit(field, change):
    return lambda controller: eqx.tree_at(field, controller, change(field(controller)))


def retriangulated(change):
    def tamper(c):
        kept = change(np.arange(len(c.template.internal.regions)))
        old = c.template.internal
        template = replace_internal(
            c.template, simplices=old.simplices[kept], regions=old.regions[kept]
        )
        solution = Solution(c.z, c.vertices, c.vertex_inputs)
        return make_controller(Statement(c.system, c.cost), template, 1.0, solution)

    return tamper


TAMPERINGS = [
    ("configuration", edit(lambda c: c.z, lambda z: z + 1e-4 * (np.arange(len(z)) == 20))),
    ("configuration", edit(lambda c: c.z, lambda z: z - 1e-4 * (np.arange(len(z)) == 20))),
    ("configuration", edit(lambda c: c.template.F, lambda F: F * [1.001, 1, 1])),
    ("tiling", edit(lambda c: c.z, lambda z: z + 1e-4 * (np.arange(len(z)) == 0))),
    ("input limits", edit(lambda c: c.vertex_inputs, lambda u: u * 1.001)),
    ("contraction", edit(lambda c: c.vertex_inputs, lambda u: u * 0.999)),
    ("contraction", edit(lambda c: c.contraction, lambda _: np.array(0.99))),
    ("descent", edit(lambda c: c.cost.R, lambda R: R * 1.1)),
    ("descent", edit(lambda c: c.system.B, lambda B: B * 0.99)),
    ("state limits", edit(lambda c: c.system.state_set.h, lambda h: h * 0.999)),
    ("well formed", edit(lambda c: c.vertex_inputs, lambda u: u * np.nan)),
    ("well formed", edit(lambda c: c.ok, lambda _: np.array(False))),
    ("tables", edit(lambda c: c.internal.barycentric.maps, lambda maps: maps * 1.001)),
    ("tables", edit(lambda c: c.internal.index.lists, lambda lists: lists[::-1])),
    ("tiling", retriangulated(lambda every: np.delete(every, 7))),
    ("tiling", retriangulated(lambda every: np.r_[every, 7, 7])),
]


@pytest.mark.parametrize(("condition", "tamper"), TAMPERINGS)
def test_verify_rejects_tampering(controller, condition, tamper):
    report = jaxclf.verify(tamper(controller))
    assert not report.ok and condition in report.failures


def test_verify_rejects_a_wider_disturbance_and_a_lifted_minimum(robust):
    wider = edit(lambda c: c.system.disturbance.h, lambda h: 1.01 * h)(robust)
    assert "descent" in jaxclf.verify(wider).failures
    solution = Solution(
        robust.z + robust.template.F[:, -1],
        robust.vertices + [0, 0, 1],
        robust.vertex_inputs,
    )
    lifted = make_controller(Statement(robust.system, robust.cost), robust.template, 1.0, solution)
    assert jaxclf.verify(lifted).failures == ["zero minimum"]
