import pytest
from truth import (
    assert_keeps_promises,
    stated_controller,
)

import jaxclf


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["native", "cvxpylayers"])
def test_a_layer_on_the_whole_statement(engine):
    start = stated_controller()
    layer = jaxclf.SynthesisLayer(start.system, start.cost, start.template, engine)
    found = layer(layer.template.F)
    assert jaxclf.verify(found).ok
    assert found.mean_value() == pytest.approx(start.mean_value(), rel=0.1)


@pytest.mark.slow
def test_tuning_on_the_whole_statement():
    result = jaxclf.tune(stated_controller(), lambda found: found.mean_value(), steps=4)
    assert result.loss < result.start_loss
    assert_keeps_promises(result.controller)
