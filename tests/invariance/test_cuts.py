"""The outer cuts and the robust gains, against sets and costs that are found another way."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from clouds import varied
from scipy.linalg import block_diag

import jaxclf
from jaxclf import Polytope, System, TargetCost
from jaxclf._design.survey import Survey, settled
from jaxclf._geometry.solvers import solve_conic
from jaxclf._invariance.cuts import OuterCuts
from jaxclf._invariance.gains import guaranteed_cost_gain, switching_rate

box = Polytope.box


@pytest.mark.parametrize("noise", [None, box([-0.02, 0, -0.03], [0.02, 0, 0.08])])
def test_the_cuts_enclose_the_maximal_set_closely(noise):
    system = varied(noise)
    maximal = jaxclf.maximal_contractive_set(system, 0.999)
    cuts = OuterCuts(system, np.zeros((0, 3)))
    survey = Survey(cuts, np.zeros((0, 3)), np.random.default_rng(0))
    settled(survey, np.zeros((1, 3)), 30, lambda: False)
    assert cuts.gauge(maximal.vertices).max() <= 1 + 1e-9
    assert np.mean(maximal.contains(survey.draw())) > 0.97


def test_the_guaranteed_cost_gain_of_a_scalar_plant():
    models = [(0.6, 1), (1.6, 1)]
    gains = np.linspace(-1.59, -0.61, 100_001)
    worst = np.max([(1 + gains**2) / (1 - (a + gains) ** 2) for a, _ in models], axis=0)
    found = guaranteed_cost_gain(System(1, 1, models=models), np.eye(2))
    assert found.gain.item() == pytest.approx(gains[worst.argmin()], abs=1e-3)


def test_switching_is_slower_than_either_model():
    # The joint spectral radius of this pair is the golden ratio.
    pair = np.array([[[1, 1], [0, 1]], [[1, 0], [1, 1]]])
    assert switching_rate(pair / 2) == pytest.approx((1 + 5**0.5) / 4)


def test_a_gain_is_retuned_when_the_disturbance_takes_most_of_a_limit():
    system = System(0.9, 1, box(-1, 1), box(-1, 1), disturbance=box(-0.25, 0.25))
    with pytest.warns(UserWarning, match="takes most of a limit"):
        cost = TargetCost.for_system(system, 1, 10)
    lqr_cost = TargetCost.for_system(
        System(0.9, 1, box(-9, 9), box(-9, 9), disturbance=system.disturbance), 1, 10
    )
    assert lqr_cost.target.vertices.max() > 0.7 and cost.target.vertices.max() < 0.35


def test_the_models_are_blamed_only_if_no_gain_exists(monkeypatch):
    def refusal(models):
        system = System(1, 1, box(-1, 1), box(-1, 1), models)
        with pytest.raises(jaxclf.SynthesisError) as caught:
            jaxclf.design(system, jaxclf.QuadraticCost(1, 1), points=100)
        return str(caught.value)

    assert "narrow models" in refusal([(0.5, 1), (3, 1)])
    monkeypatch.setattr(
        jaxclf._invariance.gains, "solve_conic", functools.partial(solve_conic, max_iter=1)
    )
    stalled = refusal([(0.6, 1), (1.6, 1)])
    assert "stalled" in stalled and "narrow models" not in stalled


@pytest.mark.slow
def test_a_robust_gain_is_found_although_q_is_semidefinite():
    """Three discs on springs, from do-mpc. Clarabel stalls on it just short of its accuracy."""
    problems = Path(__file__).parents[2] / "benchmarks" / "problems" / "robust.json"
    data = json.loads(problems.read_text())["robust_three_discs"]
    system = System(data["A"], data["B"], models=zip(data["model_A"], data["model_B"], strict=True))
    weight = block_diag(data["Q"], data["R"])
    gains = [guaranteed_cost_gain(system, weight * (1 + 1e-4 * k)).gain for k in range(4)]
    np.testing.assert_allclose(gains[1:], gains[:-1], atol=0.01 * np.abs(gains).max())
