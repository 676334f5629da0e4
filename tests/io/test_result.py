import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from small_results import assert_same_flow, contents, small_result

import napari_flowct as fct

TESTS = Path(__file__).parents[1]


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "foam.ome.zarr"
    fct.save(path, small_result())
    return path


def assert_same(found, expected):
    assert_same_flow(found.flow, expected.flow)
    for name in "frames", "corrected", "times":
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    for name in "with_flow", "without_flow", "noise":
        np.testing.assert_array_equal(
            getattr(found.assessment, name), getattr(expected.assessment, name)
        )
    for name in "geometry", "n_scans", "seconds_per_scan", "settings", "chosen", "notes":
        assert getattr(found, name) == getattr(expected, name)


@pytest.mark.parametrize(
    ("shape", "geometry"),
    [
        ((6, 6), fct.ParallelBeam()),
        ((1, 6, 6), fct.FanBeam(50, 10)),
        ((5, 6, 6), fct.ConeBeam(50, 0, 2.0, center_row=1.5, unit="um")),
    ],
)
def test_a_result_reopens_the_same(tmp_path, shape, geometry):
    result = small_result(shape, geometry=geometry)
    fct.save(tmp_path / "r.zarr", result)
    assert_same(fct.load(tmp_path / "r.zarr"), result)
    assert fct.load(tmp_path / "r.zarr").software == fct.__version__


def test_a_result_of_format_1_still_opens():
    """The folder was written by release 0.1.0. Never write it again."""
    found = fct.load(TESTS / "formats" / "version-1.ome.zarr")
    assert_same(found, small_result())
    assert found.software == "0.1.0"


def test_a_result_of_format_2_still_opens():
    """The folder was written by release 0.2.0. Never write it again."""
    found, expected = fct.load(TESTS / "formats" / "version-2.ome.zarr"), small_result()
    assert_same(found, expected)
    coefficients, bodies = expected.flow.coefficients, found.flow.partition
    np.testing.assert_array_equal(found.flow.errors, coefficients / 4)
    np.testing.assert_array_equal(bodies.flows[1].coefficients, -coefficients)
    np.testing.assert_array_equal(bodies.labels, np.arange(36).reshape(6, 6) % 3)
    np.testing.assert_array_equal(found.shifts, np.arange(24).reshape(12, 2) / 8)
    np.testing.assert_array_equal(found.assessment.own, [1, 1.5, 2.5])
    assert (found.notices, found.source) == (("A notice.",), {"paths": ["scan.h5"]})
    assert (found.software, bodies.time) == ("0.2.0", 1.5)


@pytest.mark.parametrize("kept", ["frames", "flow", "corrected"])
def test_parts_may_be_absent(tmp_path, kept):
    absent = dict.fromkeys({"frames", "flow", "corrected", "assessment"} - {kept})
    fct.save(tmp_path / "r.zarr", small_result(**absent))
    found = fct.load(tmp_path / "r.zarr")
    assert getattr(found, kept) is not None
    assert all(getattr(found, name) is None for name in absent)


@pytest.mark.parametrize(("inside", "part"), [("", "corrected"), ("frames", "frames")])
def test_another_reader_opens_the_images_with_their_scale(tmp_path, inside, part):
    result = small_result((5, 6, 6))
    fct.save(tmp_path / "r.zarr", result)
    node = next(iter(Reader(parse_url(tmp_path / "r.zarr" / inside))()))
    np.testing.assert_array_equal(node.data[0], getattr(result, part))
    assert [(axis["name"], axis["unit"]) for axis in node.metadata["axes"]] == [
        ("t", "second"),
        *((name, "millimeter") for name in "zyx"),
    ]
    scale, translation = node.metadata["coordinateTransformations"][0]
    assert scale["scale"] == [30, 0.25, 0.25, 0.25]
    assert translation["translation"] == [15, 0, 0, 0]


def test_uneven_times_are_kept_and_claim_no_scale(tmp_path):
    fct.save(tmp_path / "r.zarr", small_result(times=[0.5, 0.6, 2.5]))
    node = next(iter(Reader(parse_url(tmp_path / "r.zarr"))()))
    assert "unit" not in node.metadata["axes"][0]
    assert fct.load(tmp_path / "r.zarr").times.tolist() == [0.5, 0.6, 2.5]


def test_a_newer_format_asks_for_an_upgrade(saved):
    metadata = json.loads((saved / "zarr.json").read_text())
    metadata["attributes"]["flowct"] = {"format": 99}
    (saved / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(fct.InputError, match=r"format version 99.*Upgrade"):
        fct.load(saved)


@pytest.mark.parametrize("lost", ["frames/0/c/1", "corrected", "flow", "flow/static"])
def test_a_copy_that_lost_files_is_refused(saved, lost):
    shutil.rmtree(saved / lost)
    with pytest.raises(fct.InputError, match=r"foam\.ome\.zarr is damaged"):
        fct.load(saved)


@pytest.mark.parametrize("change", ["moved", "replaced", "chunk lost", "chunk empty", "one bit"])
def test_a_result_that_changes_while_it_is_open_gives_no_numbers(saved, change):
    result, chunk = fct.load(saved), saved / "corrected/0/c/1/0/0"
    if change == "moved":
        saved.rename(saved.with_name("elsewhere"))
    elif change == "replaced":
        fct.save(saved, small_result(corrected=np.ones((3, 6, 6))), overwrite=True)
    elif change == "chunk lost":
        chunk.unlink()
    else:
        spoiled = bytearray(chunk.read_bytes())
        spoiled[len(spoiled) // 2] ^= 1
        chunk.write_bytes(spoiled if change == "one bit" else b"")
    copy = saved.with_name("copy.zarr")
    for use in lambda: np.asarray(result.corrected), lambda: fct.save(copy, result):
        with pytest.raises(fct.InputError, match=saved.name):
            use()
    assert not copy.exists()


def test_a_result_is_replaced_only_when_asked(saved):
    with pytest.raises(fct.InputError, match="overwrite=True"):
        fct.save(saved, small_result(flow=None))
    assert fct.load(saved).flow is not None
    fct.save(saved, small_result(flow=None), overwrite=True)
    assert fct.load(saved).flow is None
    assert list(saved.parent.iterdir()) == [saved]


def test_a_result_can_be_saved_over_the_folder_it_was_loaded_from(saved):
    fct.save(saved, fct.load(saved), overwrite=True)
    assert_same(fct.load(saved), small_result())


def test_overwriting_never_removes_what_is_not_ours(saved):
    (saved / "my notes.txt").write_text("precious")
    before = contents(saved.parent)
    for path in saved, saved.parent, saved / "my notes.txt", saved / "frames":
        with pytest.raises(fct.InputError, match="never replaced"):
            fct.save(path, small_result(), overwrite=True)
    assert contents(saved.parent) == before


def test_a_cancel_leaves_only_the_earlier_result(saved):
    def cancel(stage, fraction):
        if fraction > 0.5:
            raise fct.Cancelled

    before = contents(saved.parent)
    with pytest.raises(fct.Cancelled), fct.watch(cancel):
        fct.save(saved, small_result((8, 8)), overwrite=True)
    assert contents(saved.parent) == before


def save_in_another_process(path, setting):
    script = f"""
import os, resource, sys
import numpy as np
import napari_flowct as fct
from small_results import small_result
result = small_result((64, 64), frames=np.random.default_rng(0).random((3, 64, 64)))
on_progress = None
{setting}
with fct.watch(on_progress):
    fct.save(sys.argv[1], result, overwrite=True)
"""
    command = [sys.executable, "-B", "-c", script, path]
    return subprocess.run(command, cwd=TESTS, capture_output=True, text=True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs limits on file size and signals")
class TestDisasters:
    def test_a_full_disk_leaves_only_the_earlier_result(self, saved):
        before = contents(saved.parent)
        limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
        assert "could not be written" in save_in_another_process(saved, limit).stderr
        assert contents(saved.parent) == before

    def test_a_kill_leaves_the_earlier_result_and_nothing_that_opens(self, saved):
        before = contents(saved)
        kill = "on_progress = lambda stage, done: done > 0.5 and os.kill(os.getpid(), 9)"
        assert save_in_another_process(saved, kill).returncode == -9
        assert contents(saved) == before
        (draft,) = set(saved.parent.iterdir()) - {saved}
        with pytest.raises(fct.InputError, match="not a finished result"):
            fct.load(draft)
