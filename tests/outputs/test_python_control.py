import control
import numpy as np
import pytest
from truth import (
    INPUTS,
    STATES,
    A,
    B,
    stated_controller,
)

import jaxclf


def test_a_system_from_python_control():
    continuous = control.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    for plant, dt in ((continuous, 1.0), (control.ss(A, B, np.eye(2), 0, dt=1.0), None)):
        system = jaxclf.System.from_statespace(plant, STATES, INPUTS, dt=dt)
        np.testing.assert_allclose(np.c_[system.A, system.B], np.c_[A, B], atol=1e-12)
    with pytest.raises(ValueError, match="sampling time"):
        jaxclf.System.from_statespace(continuous, STATES, INPUTS)
    with pytest.raises(ValueError, match="sampled at"):
        jaxclf.System.from_statespace(plant, STATES, INPUTS, dt=0.5)
    with pytest.raises(ValueError, match="StateSpace"):
        jaxclf.System.from_statespace(control.tf(1, [1, 1]), STATES, INPUTS, dt=1)


@pytest.mark.versions
def test_a_closed_loop_in_python_control(nominal):
    plant = control.ss(A, B, np.eye(2), 0, dt=1, outputs=["x[0]", "x[1]"], name="plant")
    loop = control.interconnect(
        [plant, jaxclf.to_iosystem(nominal, dt=1)], inplist=[], outlist=["plant.x", "controller.u"]
    )
    response = control.input_output_response(loop, np.arange(11), initial_state=[1.5, -0.5])
    rollout = jaxclf.simulate(nominal, [1.5, -0.5], steps=11)
    np.testing.assert_allclose(
        response.outputs.T, np.c_[rollout.states[0, :-1], rollout.inputs[0]], atol=1e-10
    )


def test_python_control_in_the_users_coordinates():
    law = jaxclf.to_iosystem(stated_controller())
    assert law.output(0, [], [5.0, 1.0]) == pytest.approx(1.0)


def test_sampling_times_as_python_control_means_them(nominal):
    continuous = control.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    with pytest.raises(ValueError, match="dt=None"):
        jaxclf.System.from_statespace(control.ss(A, B, np.eye(2), 0, dt=None), dt=1.0)
    with pytest.raises(ValueError, match="sampling time"):
        jaxclf.System.from_statespace(continuous, dt=True)
    discrete = control.ss(A, B, np.eye(2), 0, dt=0.1)
    np.testing.assert_array_equal(jaxclf.System.from_statespace(discrete, dt=True).A, A)
    for dt in (np.float32(0.5), np.int64(2), np.array(0.5)):
        assert jaxclf.System.from_statespace(continuous, dt=dt).A[0, 1] == pytest.approx(dt)
        assert jaxclf.to_iosystem(nominal, dt).dt == dt
