from truth import INPUTS, STATES

import jaxclf


def test_reprs_are_short(robust):
    rollout = jaxclf.simulate(robust, [0, 0], steps=2)
    shown = robust, robust.system, robust.cost, robust.template, STATES, INPUTS, rollout
    assert all(len(repr(item)) < 130 for item in (*shown, jaxclf.verify(robust)))
