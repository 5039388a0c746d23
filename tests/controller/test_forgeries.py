"""Whatever is done to a controller's numbers, `verify` fails or the promises still hold."""

import dataclasses
import functools
import io
import zipfile

import equinox as eqx
import jax
import numpy as np
import pytest
from clouds import certain, quietly, with_zonotope
from conftest import designed
from truth import on_array, rewrite

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, TargetCost
from jaxclf._control.controller import starts_of, with_starts
from jaxclf._control.facets.controller import make_controller
from jaxclf._geometry.combinations import Combinations
from jaxclf._problem.problem import Statement
from jaxclf._templates.template import Solution

box = Polytope.box
SCALAR = System(1.1, 1, box(-2, 2), box(-1, 1))
PUSHED = System(1.1, 1, box(-2, 2), box(-1, 1), disturbance=box(-0.05, 0.1))
NAMES = ["points", "points, no quadratic", "points, target", "facets", "facets, target"]


@functools.cache
def built(name):
    if name == "points":
        return quietly(SCALAR, QuadraticCost(1, 1), points=200)
    if name == "points, no quadratic":
        return quietly(SCALAR, jaxclf.NormCost(1, 1), points=200)
    if name == "points, target":
        return quietly(PUSHED, TargetCost.for_system(PUSHED, 1, 1), points=200)
    return designed(*{"facets": ("nominal", 45), "facets, target": ("robust", 91)}[name])


def with_heights(controller, heights):
    vertices = np.c_[controller.vertices[:, :-1], heights]
    return eqx.tree_at(lambda c: c.vertices, controller, vertices)


def with_unused_point(controller):
    """Its last point again, which no combination uses."""
    rows = [*range(len(controller.vertices)), -1]
    tables = controller.internal
    successors = Combinations(*(part[:, rows] for part in tables.successors))
    split = tables.split and tables.split._replace(excess=tables.split.excess[rows])
    tables = dataclasses.replace(
        tables, successors=successors, planes=tables.planes[rows], split=split
    )
    longer = controller.vertices[rows], controller.vertex_inputs[rows], tables
    return eqx.tree_at(lambda c: (c.vertices, c.vertex_inputs, c.internal), controller, longer)


def test_one_high_point_does_not_excuse_the_others(tmp_path):
    controller = with_unused_point(built("points, no quadratic"))
    heights = np.zeros(len(controller.vertices))
    heights[-1] = 1e12
    assert not jaxclf.verify(with_heights(controller, heights)).ok
    # A second point at height 0 would claim a listed target, and fail for that alone.
    heights[1] = controller.vertices[1, -1]
    assert "descent" in jaxclf.verify(with_heights(controller, heights)).failures
    jaxclf.save(controller, tmp_path / "forged")
    forge = on_array(lambda vertices: np.c_[vertices[:, :-1], heights])
    rewrite(tmp_path / "forged", "controller.vertices.npy", forge)
    with pytest.raises(ValueError, match="failed verification"):
        jaxclf.load(tmp_path / "forged")


def test_one_high_excess_does_not_excuse_the_others():
    controller = with_unused_point(built("points"))
    assert jaxclf.verify(controller).ok
    excess = np.zeros(len(controller.vertices))
    excess[-1] = 1e12
    forged = eqx.tree_at(lambda c: c.internal.split.excess, controller, excess)
    heights = excess + controller.quadratic[0, 0] * controller.vertices[:, 0] ** 2
    assert "descent" in jaxclf.verify(with_heights(forged, heights)).failures


@pytest.mark.parametrize("height", [1e3, 1e14])
def test_one_high_point_leaves_the_law_on_the_others_alone(height):
    controller = with_unused_point(built("points, target"))
    raised = with_heights(controller, np.r_[controller.vertices[:-1, -1], height])
    assert jaxclf.verify(raised).ok and not broken_promises(raised)


def test_one_high_vertex_does_not_excuse_a_lifted_minimum(nominal):
    vertices = nominal.vertices + [0, 0, 1]
    vertices[-1, -1] = 1e12
    solution = Solution(nominal.z + nominal.template.F[:, -1], vertices, nominal.vertex_inputs)
    lifted = make_controller(Statement(nominal.system, nominal.cost), nominal.template, 1, solution)
    assert {"zero minimum", "configuration"} <= set(jaxclf.verify(lifted).failures)


@pytest.mark.parametrize("name", ["points", "facets"])
def test_a_far_bound_does_not_excuse_a_near_one(name):
    controller = built(name)
    lopsided = eqx.tree_at(lambda c: c.system.input_set, controller, box(-1e9, 0.3))
    assert "input limits" in jaxclf.verify(lopsided).failures


@jax.jit
def law_and_value(controller, x):
    return jax.vmap(controller)(x), jax.vmap(controller.value)(x)


def broken_promises(controller):
    """By the controller's inputs and values alone, at states of every scale."""
    system, rng = controller.system, np.random.default_rng(0)
    rays = rng.uniform(-3, 3, (400, system.nx)) * rng.choice([1, 1, 0.1, 1e-2], (400, 1))
    x = system.setpoint + np.r_[0 * rays[:1], rays]
    u, now = map(np.asarray, law_and_value(controller, x))
    noise = [0.0] if system.disturbance is None else system.disturbance.vertices
    drifts = [x @ A.T + u @ B.T + sum(w) + system.offset for A, B, *w in system.models]
    later = np.max([law_and_value(controller, y + w)[1] for y in drifts for w in noise], axis=0)
    stage = controller.cost(x - system.setpoint, u - system.setpoint_input)
    inside = now < np.inf
    slack = 1e-6 * now[inside] + 1e-9
    kept = {
        "zero": abs(now[0]) <= 1e-9 and (now[inside] >= -1e-9).all(),
        "states": (x[inside] @ system.state_set.H.T <= system.state_set.h + 1e-6).all(),
        "inputs": (u[inside] @ system.input_set.H.T <= system.input_set.h + 1e-6).all(),
        "descent": ((stage + later)[inside] <= now[inside] + slack).all(),
    }
    return [promise for promise, holds in kept.items() if not holds]


def corruptions(array, rng):
    one = np.arange(array.size).reshape(array.shape) == rng.integers(array.size)
    if array.dtype.kind == "b":
        yield ~array
        return
    if array.dtype.kind == "i":
        yield from (0 * array, array + one, np.roll(array, 1))
        return
    yield from (0 * array, -array, 0.9 * array, 1.1 * array, np.roll(array, 1))
    yield from (np.where(one, 1e12, array), np.where(one, -1e12, array), 1e12 * one)
    if array.ndim == 2:
        # The last column of `vertices` is the heights.
        for row in rng.permutation(len(array))[:6]:
            spike = 1e12 * (np.arange(len(array)) == row)
            yield from (np.c_[array[:, :-1], share * array[:, -1] + spike] for share in (0, 0.5))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_a_corrupt_file_is_refused_or_keeps_every_promise(name, tmp_path):
    path, rng = tmp_path / "saved", np.random.default_rng(0)
    jaxclf.save(built(name), path)
    original = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
        arrays = {member: np.load(io.BytesIO(archive.read(member))) for member in members}
    outcomes = []
    for member, array in arrays.items():
        for number, corrupt in enumerate(corruptions(array, rng)):
            if np.array_equal(corrupt, array):
                continue
            path.write_bytes(original)
            rewrite(path, member, on_array(lambda _, c=corrupt: np.asarray(c)))
            try:
                loaded = jaxclf.load(path)
            except ValueError:
                outcomes.append("refused")
                continue
            outcomes.append("kept")
            assert not broken_promises(loaded), (member, number)
    assert set(outcomes) == {"refused", "kept"}


def test_the_judge_of_these_tests_can_fail():
    weak = eqx.tree_at(lambda c: c.vertex_inputs, built("points"), replace_fn=lambda u: u / 2)
    assert broken_promises(weak) == ["descent"]


def test_a_frame_that_hides_a_state_is_seen():
    frame = certain().internal.frame
    for share in (0.0, 1e-6):
        flat = np.c_[frame[:, :-1], frame[:, 0] + share * frame[:, -1]]
        forged = eqx.tree_at(lambda c: c.internal.frame, certain(), flat)
        assert jaxclf.verify(forged).failures == ["tables"]


@pytest.mark.parametrize("build", [lambda: designed("robust", 91), certain, with_zonotope])
def test_verify_sees_a_start_that_is_not_held(build, tmp_path):
    controller = build()
    rest = controller.system.setpoint
    edge = np.asarray(controller.domain.support_point(np.cos(np.arange(len(rest)))))
    assert jaxclf.verify(with_starts(controller, edge[None])).ok
    lost = with_starts(controller, rest + (1 + 1e-5) * (edge[None] - rest))
    assert jaxclf.verify(lost).failures == ["starts"]

    # An earlier release could have saved it, so such a file opens.
    jaxclf.save(with_starts(controller, edge[None]), tmp_path / "saved")
    rewrite(tmp_path / "saved", "controller.starts.npy", on_array(lambda _: starts_of(lost)))
    with pytest.warns(jaxclf.DomainWarning, match="lacks some of the states"):
        assert jaxclf.load(tmp_path / "saved") == lost


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_a_corrupt_table_is_refused_or_keeps_every_promise(name):
    """Files hold no tables, so these are corrupted in memory."""
    controller, rng = built(name), np.random.default_rng(0)
    tables, structure = jax.tree.flatten(controller.internal)
    outcomes = set()
    for place, table in enumerate(map(np.asarray, tables)):
        others = [np.nan * table] if table.dtype.kind == "f" else []
        for number, corrupt in enumerate([*corruptions(table, rng), *others] if table.size else []):
            changed = structure.unflatten([*tables[:place], corrupt, *tables[place + 1 :]])
            forged = eqx.tree_at(lambda c: c.internal, controller, changed)
            outcomes.add(ok := jaxclf.verify(forged).ok)
            assert not ok or not broken_promises(forged), (place, number)
    assert outcomes == {True, False}
