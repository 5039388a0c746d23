"""Independent statements of what the library computes, in plain NumPy and cvxpy."""

import functools
import io
import itertools
import os
import subprocess
import sys
import warnings
import zipfile

import cvxpy as cp
import jax
import numpy as np
from conftest import shared
from scipy.linalg import solve_discrete_are

import jaxclf
from jaxclf import Polytope

A = np.array([[1.0, 1.0], [0.0, 1.0]])
B = np.array([[0.5], [1.0]])
Q, R = np.diag([1.0, 0.1]), np.array([[0.1]])
STATES, INPUTS = Polytope.box([-1, -1], [2, 2]), Polytope.box(-0.5, 0.5)
LQR_COST = solve_discrete_are(A, B, Q, R)


@functools.partial(jax.jit, static_argnums=0)
def _batch(method, controller, x):
    return jax.vmap(getattr(controller, method))(x)


def _in_batches(method, controller, x):
    """All batches have one size, so each controller's method is compiled once for all the tests."""
    x = np.asarray(x)
    batches = np.resize(x, (-(-len(x) // 128), 128, *x.shape[1:]))
    return np.concatenate([_batch(method, controller, batch) for batch in batches])[: len(x)]


inputs_of = functools.partial(_in_batches, "__call__")
values_of = functools.partial(_in_batches, "value")


def solve(problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.CLARABEL, **options)
    return problem.value


def same_points(found, expected, tolerance=1e-9):
    found, expected = np.asarray(found), np.asarray(expected, float)
    distances = np.abs(found[:, None] - expected).max(2)
    return (
        len(found) == len(expected)
        and max(distances.min(0).max(), distances.min(1).max()) <= tolerance
    )


def inner_point(controller):
    domain, setpoint = controller.domain, controller.system.setpoint
    return setpoint if domain.excess(setpoint) < -1e-6 else domain.vertices.mean(0)


def states_in(controller, count, seed=0):
    """Every vertex, then states on the boundary, inside and close to the set-point."""
    rng, domain = np.random.default_rng(seed), controller.domain
    centre = inner_point(controller)
    rays = rng.normal(size=(count, domain.dimension)) * np.abs(domain.vertices - centre).max(0)
    rim = rays / (rays @ domain.H.T / (domain.h - domain.H @ centre)).max(1, keepdims=True)
    depth = rng.choice([1, 1e-3, 0.1, 0.5, 0.9], count) * np.where(
        np.arange(count) % 4, rng.random(count), 1
    )
    return np.r_[controller.vertices[:, :-1], centre + rim * depth[:, None]][:count]


def value(controller, x):
    """M from F and z alone."""
    F, z = np.asarray(controller.template.F), np.asarray(controller.z)
    sloped = F[:, -1] < 0
    return ((x @ F[sloped, :-1].T - z[sloped]) / -F[sloped, -1]).max(-1)


def stage_costs(controller, x, u):
    """The library's quadratic cost takes a batch in NumPy, with nothing to compile."""
    cost, system = controller.cost, controller.system
    batched = cost if type(cost) is jaxclf.QuadraticCost else jax.jit(jax.vmap(cost.__call__))
    return np.asarray(batched(x - system.setpoint, u - system.setpoint_input))


def assert_keeps_promises(controller, noise=None, count=1500):
    """The promises of a control Lyapunov function, at states that verification never saw."""
    system, x = controller.system, states_in(controller, count)
    u = inputs_of(controller, x)
    if noise is None:
        noise = [0.0] if system.disturbance is None else system.disturbance.vertices
    successors = np.array(
        [
            x @ m[0].T + u @ m[1].T + sum(m[2:]) + system.offset + w
            for m in system.models
            for w in noise
        ]
    )
    F, z = controller.template.F, controller.z
    walls = F[:, -1] == 0
    now, centre = value(controller, x), inner_point(controller)
    stage = stage_costs(controller, x, u)
    assert system.state_set.contains(x).all() and system.input_set.contains(u).all()
    assert system.joint_set is None or system.joint_set.contains(np.c_[x, u]).all()
    H = F[walls, :-1]
    assert ((successors - centre) @ H.T / (z[walls] - H @ centre)).max() <= 1 + 1e-6
    assert (stage + value(controller, successors).max(0) - now).max() <= 1e-6 * (now.max() or 1)
    assert jaxclf.verify(controller).ok


@functools.cache
def _nominal_problem():
    start, x, u = cp.Parameter(2), cp.Variable((21, 2)), cp.Variable((20, 1))
    cost = (
        cp.sum_squares(x[:-1] @ np.sqrt(Q))
        + 0.1 * cp.sum_squares(u)
        + cp.quad_form(x[-1], LQR_COST)
    )
    limits = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, x >= -1, x <= 2, cp.abs(u) <= 0.5]
    return start, cp.Problem(cp.Minimize(cost), limits)


def nominal_optimum(states):
    start, problem = _nominal_problem()
    costs = []
    for state in states:
        start.value = np.asarray(state)
        costs.append(solve(problem))
    return np.array(costs)


def optimal_cost(system, weight, start, steps=80):
    """The constrained optimum of a certain plant with polytopic limits, by plain cvxpy."""
    x, u = cp.Variable((steps + 1, system.nx)), cp.Variable((steps, system.nu))
    pairs = cp.hstack([x[:-1], u])
    limits = [x[0] == start, x[1:] == x[:-1] @ system.A.T + u @ system.B.T]
    for region, points in ((system.state_set, x), (system.input_set, u), (system.joint_set, pairs)):
        if region is not None and len(region.h):
            limits.append(points @ region.H.T <= np.tile(region.h, (points.shape[0], 1)))
    spectrum, basis = np.linalg.eigh(weight)
    errors = pairs - np.tile(np.r_[system.setpoint, system.setpoint_input], (steps, 1))
    cost = cp.sum_squares(errors @ (basis * np.sqrt(spectrum.clip(0))))
    return solve(cp.Problem(cp.Minimize(cost), limits))


@shared
def stated_controller():
    """A lag behind a rate limit, with a set-point, a joint limit, a cross term and open limits."""
    system = jaxclf.System(
        0.9,
        0.5,
        Polytope.box(None, 9),
        Polytope.box(0, 3),
        joint_set=Polytope([[0.2, 1]], [3.5]),
        setpoint=5,
    )
    cost = jaxclf.QuadraticCost(1, 0.5, N=0.2)
    problem = jaxclf.with_input_rate(system, cost, limit=Polytope.box(-0.4, 0.4), weight=0.3)
    return jaxclf.design(*problem, 80, region=Polytope.box([0, 0], [9, 3]))


@shared
def controller_at_a_wall():
    system = jaxclf.System(A, B, Polytope.box([-5, -2], [1.3, 2]), INPUTS, setpoint=[1.3, 0])
    return jaxclf.design(system, jaxclf.QuadraticCost(1, 1), 60)


def plain_tree(cost, horizon, noise, terminal):
    """The paper's plant on a scenario tree: (x0, worst-case cost, constraints)."""
    start, totals, constraints, nodes = cp.Variable(2), [], [], {}
    for sequence in itertools.product(range(len(noise)), repeat=horizon):
        x, total = start, 0
        for step, case in enumerate(sequence):
            if sequence[:step] not in nodes:
                u, offset, error = cp.Variable(1), x, 0
                if isinstance(cost, jaxclf.TargetCost):
                    nearest = cp.Variable(2)
                    offset, error = x - nearest, cost.gain @ x
                    constraints.append(cost.target.H @ nearest <= cost.target.h)
                constraints += [x >= -1, x <= 2, cp.abs(u) <= 0.5]
                nodes[sequence[:step]] = (
                    u,
                    cp.quad_form(offset, Q) + 0.1 * cp.sum_squares(u - error),
                )
            u, stage = nodes[sequence[:step]]
            x, total = A @ x + B @ u + noise[case], total + stage
        constraints += [x >= -1, x <= 2]
        totals.append(total + cp.quad_form(x, terminal))
    return start, cp.max(cp.hstack(totals)), constraints


def run_python(*arguments, cwd=None, **environment):
    """Run a fresh interpreter, in which x64 is off, and return what it printed."""
    environment = os.environ | {"MPLBACKEND": "Agg", "JAX_ENABLE_X64": "0"} | environment
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@shared
def larger_controller(nx):
    """A chain of leaky tanks, with three or four states."""
    dynamics = 0.8 * np.eye(nx) + 0.3 * np.eye(nx, k=1)
    system = jaxclf.System(dynamics, np.eye(nx)[-1], Polytope.box(-2, 2), Polytope.box(-1, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxclf.DomainWarning)
        cost = jaxclf.QuadraticCost(1, 1)
        # A design would thin its facets, which takes several times as long.
        return jaxclf.synthesize(system, cost, jaxclf.refined_template(system, cost, 400))


@shared
def scalar_controller():
    models = [(0.8, 1), (1.2, 1)]
    system = jaxclf.System(1, 1, Polytope.box(-2, 2), Polytope.box(-1, 1), models=models)
    return jaxclf.design(system, jaxclf.QuadraticCost(1, 1))


def true_gap(controller):
    """The largest M - M* at sample states, and the largest M* there."""
    x = 0.9999 * states_in(controller, 1200)
    optimum = nominal_optimum(x)
    return (value(controller, x) - optimum).max(), optimum.max()


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {entry: archive.read(entry) for entry in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for entry, content in members.items():
            if content is not None:
                archive.writestr(entry, content)


def on_array(change):
    def apply(content):
        buffer = io.BytesIO()
        np.save(buffer, change(np.load(io.BytesIO(content))))
        return buffer.getvalue()

    return apply
