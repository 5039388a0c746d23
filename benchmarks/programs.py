"""The convex program beside plain cvxpy, the two engines of a layer, and memory."""

import functools

import cvxpy as cp
import jax
import numpy as np
from loops import nominal
from timing import duration, in_fresh_process, once, side_by_side, table

import jaxclf

SYSTEM, COST = jaxclf.plants.paper_nominal()


def plain_program(
    system: jaxclf.System, cost: jaxclf.QuadraticCost, template: jaxclf.Template, c: np.ndarray
) -> float:
    """The nominal program as the paper prints it, with every row; its optimal cᵀ z."""
    G, h, states, inputs = template.F[:, :-1], template.F[:, -1], system.state_set, system.input_set
    z, V = cp.Variable(len(h)), template.V
    constraints = [template.E @ z <= 0, V[0] @ z == 0]
    for matrix in V:
        x, u, y = matrix[:-1] @ z, cp.Variable(system.nu), cp.Variable()
        constraints += [
            cp.quad_form(x, cost.Q) + cp.quad_form(u, cost.R) + y <= (matrix @ z)[-1],
            G @ (system.A @ x + system.B @ u) + h * y <= z,
            states.H @ x <= states.h,
            inputs.H @ u <= inputs.h,
        ]
    return cp.Problem(cp.Minimize(c @ z), constraints).solve(solver=cp.CLARABEL)


def _both_ways(template: jaxclf.Template) -> tuple[float, float]:
    """Seconds for `synthesize` and for plain cvxpy, on one template and one linear objective."""
    weights, values = -np.where(template.F[:, -1] == 0, 100.0, 1.0), []
    problem = SYSTEM, COST, template, 1.0, jaxclf.objectives.linear(weights)
    (ours,) = side_by_side(
        lambda: values.append(weights @ jaxclf.synthesize(*problem).z), repeats=7
    )
    plain = once(lambda: values.append(plain_program(SYSTEM, COST, template, weights)))
    assert np.isclose(values[0], values[-1], rtol=1e-3), values
    return ours.warm, plain


def synthesis() -> None:
    template = nominal(207).template
    ours, plain = _both_ways(template)
    simple = _both_ways(jaxclf.SynthesisLayer(SYSTEM, COST, template, "native").template)
    start, engines = nominal(45), []
    for engine in ("native", "cvxpylayers"):
        layer = jaxclf.SynthesisLayer(SYSTEM, COST, start.template, engine)
        gradient = jax.jit(jax.value_and_grad(lambda F, layer=layer: layer(F).mean_value()))
        engines.append(functools.partial(gradient, layer.template.F))
    native, conic = side_by_side(*engines, repeats=11)
    rows = [
        ("`synthesize`, the refined template of 207 facets", duration(ours), ""),
        ("the same program in plain cvxpy (one run)", duration(plain), ""),
        ("`synthesize`, that template made simple", duration(simple[0]), ""),
        ("the same program in plain cvxpy (one run)", duration(simple[1]), ""),
        ("value and gradient, native, 45 facets", duration(native.warm), duration(native.first)),
        ("value and gradient, cvxpylayers, 45 facets", duration(conic.warm), duration(conic.first)),
    ]
    table("Synthesis", ("work", "time", "first call"), rows)


def memory() -> None:
    scenarios = """
controller = jaxclf.design(*jaxclf.plants.paper_robust(), 91)
start = time.perf_counter()
assert not jaxclf.summarize(controller, [1.5, -0.5], 0, {}, steps=100).failures
result = time.perf_counter() - start
"""
    points = """
import problems
start = time.perf_counter()
problems.designed("three_mass_spring")
result = time.perf_counter() - start
"""
    jobs = {f"`summarize`, {n:,} scenarios": scenarios.format(n) for n in (100_000, 1_000_000)}
    jobs["`design`, 12,000 points"] = points
    found = {work: in_fresh_process(code) for work, code in jobs.items()}
    rows = [(work, duration(seconds), f"{peak:.2f} GB") for work, (seconds, peak) in found.items()]
    table("Memory", ("work", "time", "peak memory"), rows)
