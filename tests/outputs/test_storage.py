import io
import json
import os
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from conftest import slow
from truth import (
    assert_keeps_promises,
    controller_at_a_wall,
    inputs_of,
    on_array,
    rewrite,
    stated_controller,
    states_in,
    values_of,
)
from variety import VARIETY, designed_for

import jaxclf

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def path(robust, tmp_path):
    jaxclf.save(robust, tmp_path / "robust.clf")
    return tmp_path / "robust.clf"


@pytest.mark.parametrize(
    "case", ["ellipsoidal noise", slow("joint polytope"), slow("infinity norm"), "zero cost"]
)
def test_the_round_trip_is_identical(case, tmp_path):
    saved = designed_for(case, 60)
    jaxclf.save(saved, str(tmp_path / "name"))
    loaded, x = jaxclf.load(str(tmp_path / "name")), states_in(saved, 300)
    assert loaded == saved and os.listdir(tmp_path) == ["name"]
    np.testing.assert_array_equal(inputs_of(loaded, x), inputs_of(saved, x))
    np.testing.assert_array_equal(values_of(loaded, x), values_of(saved, x))


@pytest.mark.parametrize("build", [stated_controller, controller_at_a_wall])
def test_the_round_trip_keeps_the_whole_statement(build, tmp_path):
    jaxclf.save(build(), tmp_path / "name")
    assert jaxclf.load(tmp_path / "name") == build()


def test_the_round_trip_of_a_rate_on_curved_sets_and_a_norm(tmp_path):
    system = jaxclf.System(0.9, 1, jaxclf.Ellipsoid(0.25), jaxclf.Ellipsoid(1))
    problem = jaxclf.with_input_rate(system, jaxclf.NormCost(1, 1), jaxclf.Ellipsoid(4), weight=1)
    saved = jaxclf.design(*problem, 40)
    jaxclf.save(saved, tmp_path / "name")
    assert jaxclf.load(tmp_path / "name") == saved


@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.versions
def test_a_file_of_each_version_still_opens(version):
    controller = jaxclf.load(DATA / f"version_{version}.clf")
    recorded = np.array(json.loads((DATA / f"version_{version}.json").read_text()))
    x, u, height = np.split(recorded, [2, 3], axis=1)
    np.testing.assert_allclose(inputs_of(controller, x), u, atol=1e-12)
    np.testing.assert_allclose(values_of(controller, x), height[:, 0], atol=1e-12)
    assert_keeps_promises(controller)


def test_a_failed_save_leaves_the_old_file(path, nominal, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    before = path.read_bytes()
    with pytest.raises(ValueError, match="cost is a Quartic"):
        jaxclf.save(jaxclf.design(*VARIETY["own cost"](), 30), path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jaxclf.save(nominal, path)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


def test_truncated_and_corrupted_files(path, robust):
    content = path.read_bytes()
    for length in (2, 100, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="truncated"):
            jaxclf.load(path)
    place = content.index(robust.vertex_inputs.tobytes())
    path.write_bytes(content[:place] + b"?" + content[place + 1 :])
    with pytest.raises(ValueError, match="damaged"):
        jaxclf.load(path)


def test_foreign_files(path):
    other = io.BytesIO()
    np.savez(other, z=np.ones(3))
    for content in (b"", b"x1,x2\n1,2\n", pickle.dumps({"z": 1}), other.getvalue()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a jaxclf file"):
            jaxclf.load(path)


def absurd_shape(_):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        buffer, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    )
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("header.json", lambda text: text.replace(b'"version": ', b'"version": 9'), "newer"),
        ("controller.z.npy", absurd_shape, "declares the shape"),
        ("controller.z.npy", lambda _: bytes(2**28), "declares a size"),
        ("controller.z.npy", lambda _: None, "lacks 'controller.z'"),
        ("controller.z.npy", on_array(lambda z: z.astype(object)), "not float64"),
        ("controller.z.npy", on_array(lambda z: z[1:]), "controller.z has the shape"),
        ("controller.z.npy", on_array(lambda z: z * np.nan), "not finite"),
        ("template.simplices.npy", on_array(lambda cells: cells + 1), "out of range"),
        ("disturbance.vertices.npy", on_array(lambda w: w / 2), "vertices of disturbance"),
        ("controller.inputs.npy", on_array(lambda u: u / 2), "failed verification"),
    ],
)
def test_inconsistent_files(path, member, change, message):
    rewrite(path, member, change)
    with pytest.raises(ValueError, match=message):
        jaxclf.load(path)


def test_verification_can_be_left_for_later(path):
    rewrite(path, "controller.inputs.npy", on_array(lambda u: u / 2))
    assert not jaxclf.verify(jaxclf.load(path, verify=False)).ok


def test_a_file_of_the_first_rule_says_what_is_weaker_and_keeps_that_rule(tmp_path):
    old = jaxclf.load(DATA / "version_1.clf")
    report = jaxclf.verify(old)
    assert report.ok and "no clearance" in report.caveats[0]
    jaxclf.save(old, tmp_path / "again.clf")
    assert jaxclf.load(tmp_path / "again.clf") == old
    assert "Caveat" in jaxclf.export_c(old, tmp_path)[0].read_text()
    renewed = jaxclf.synthesize(old.system, old.cost, old.template)
    assert not jaxclf.verify(renewed).caveats and renewed.domain.volume > 0.99 * old.domain.volume


def test_a_controller_in_float32_does_not_replace_a_good_file(path, robust):
    before = path.read_bytes()
    # JAX remembers arrays that other tests have given it in float64.
    fresh = jax.tree.map(np.array, robust)
    with jax.enable_x64(False), pytest.raises(ValueError, match="float32"):
        jaxclf.save(jax.device_put(fresh), path)
    assert path.read_bytes() == before
