"""A field that `eqx.tree_at` replaces takes effect, or the call is refused."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import slow
from truth import INPUTS, STATES, A, B, scalar_controller

import jaxclf
from jaxclf import Ellipsoid, Polytope, System, TargetCost

EDITS = {
    "A": (lambda c: c.system.A, 1.5),
    "B": (lambda c: c.system.B, 0.5),
    "disturbance": (lambda c: c.system.disturbance.h, 3.0),
    "Q": (lambda c: c.cost.Q, 4.0),
}


def scaled(tree, field, factor):
    return eqx.tree_at(field, tree, factor * field(tree))


@pytest.mark.parametrize("name", EDITS)
def test_an_edited_controller_is_not_verified_saved_or_exported(robust, name, tmp_path):
    edited = scaled(robust, *EDITS[name])
    assert not jaxclf.verify(edited).ok
    with pytest.raises(jaxclf.SynthesisError, match="verification"):
        jaxclf.export_c(edited, tmp_path)
    with pytest.raises(ValueError, match="not saved"):
        jaxclf.save(edited, tmp_path / "edited.clf")
    assert not list(tmp_path.iterdir())


def test_a_design_is_for_the_edited_plant(nominal):
    edited = scaled(nominal.system, lambda system: system.A, 1.1)
    expected = jaxclf.design(System(1.1 * A, B, STATES, INPUTS), nominal.cost, 30)
    assert jaxclf.design(edited, nominal.cost, 30) == expected


def test_a_nominal_model_edited_without_its_models_is_refused():
    edited = scaled(scalar_controller(), *EDITS["A"])
    assert not jaxclf.verify(edited).ok
    with pytest.raises(ValueError, match="its models were not"):
        jaxclf.design(edited.system, edited.cost)


def test_an_edit_that_moves_the_equilibrium_is_refused(nominal):
    edited = scaled(System(A, B, STATES, INPUTS, setpoint=[1, 0]), lambda system: system.A, 0.9)
    with pytest.raises(ValueError, match="no longer an equilibrium"):
        jaxclf.design(edited, nominal.cost)


def test_edited_sets():
    doubled = scaled(Polytope.box([-1, -1], 1), lambda square: square.h, 2.0)
    assert doubled.volume == pytest.approx(16) and doubled.support_point(np.ones(2)).sum() == 4
    halved = scaled(Ellipsoid([1, 1]), lambda disc: disc.P, 4.0)
    assert not halved.contains([0.6, 0]) and halved.support_point(np.eye(2)[0])[0] == 0.5


def test_an_edited_target_cost(robust):
    cost, x, u = robust.cost, np.array([1.0, 0.5]), np.zeros(1)
    edited = scaled(cost, lambda cost: cost.Q, 4.0)
    assert edited(x, u) == TargetCost(4 * cost.Q, cost.R, cost.gain, cost.target)(x, u)
    assert np.isnan(jax.jit(lambda cost: cost(x, u))(edited))
    runs = [jaxclf.simulate(robust, x, steps=3, cost=each).cost for each in (cost, edited)]
    assert runs[1] > 2 * runs[0]


@pytest.mark.parametrize("form", [{"facets": 20}, slow({"points": 100})], ids=["facets", "points"])
@pytest.mark.parametrize("A", [1.0, slow(0.9)])
def test_a_replaced_set_point_is_refused_or_gives_nan(A, form):
    system = System(A, 1, Polytope.box(0, 100), Polytope.box(-20, 20), setpoint=75)
    controller = jaxclf.design(system, jaxclf.QuadraticCost(1, 1), **form)
    moved = eqx.tree_at(lambda c: c.system.setpoint, controller, jnp.array([65.0]))
    calls = [
        lambda c: c(70.0),
        lambda c: c.value(70.0),
        lambda c: jaxclf.simulate(c, 70.0, steps=3).cost,
    ]
    for call in (*calls, jaxclf.SafetyFilter, jaxclf.to_iosystem, lambda c: jaxclf.stack([c])):
        with pytest.raises(ValueError, match="was replaced.*Design again"):
            call(moved)
    assert not jaxclf.verify(moved).ok

    @jax.jit
    def traced(controller):
        return [call(controller) for call in calls], jaxclf.simulate(controller, 70.0, steps=3).ok

    for each, is_sound in ((controller, True), (moved, False)):
        numbers, ok = traced(each)
        assert ok == is_sound and all(np.isfinite(number) == is_sound for number in numbers)
