import errno
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import zarr
from small_results import assert_same_flow, contents

import napari_flowct as fct
from napari_flowct.compute.runtime.progress import notify
from napari_flowct.pipeline.execution import imaging, planning, stages

QUICK = fct.Settings(flow={"method": "horn-schunck"}, correct={"method": "fbp"})


@pytest.fixture(scope="module")
def simulation():
    """Long enough for several windows."""
    return fct.simulate("porous", size=24, scans=36, views=24, speed=0.5, noise=0.2)


@pytest.fixture
def series(simulation):
    return simulation.acquisition


@pytest.fixture
def calls(monkeypatch):
    """The name and the acquisition of each call that a run makes to a stage."""
    made = []
    for name in "reconstruct", "estimate_flow", "correct":

        def spy(acquisition, *args, name=name, **options):
            made.append((name, acquisition))
            return getattr(fct, name)(acquisition, *args, **options)

        monkeypatch.setattr(stages if name == "estimate_flow" else imaging, name, spy)
    return made


def difference(found, expected):
    """The largest, as a share of the range of gray."""
    return np.abs(np.asarray(found) - expected).max() / np.ptp(expected)


def test_windows_of_scans_give_what_the_stages_give_whole(series, calls, tmp_path):
    """Two iterations reach no farther than the margin, so the images are the same."""
    settings = fct.Settings(flow={"rounds": 1}, correct={"iterations": 2})
    result = fct.run(series, tmp_path / "r.zarr", settings)
    flow = fct.estimate_flow(series, rounds=1)
    assert all(part.n_scans < series.n_scans for _, part in calls)
    np.testing.assert_allclose(result.flow.coefficients, flow.coefficients, atol=1e-4)
    assert difference(result.frames, fct.reconstruct(series)) < 1e-5
    assert difference(result.corrected, fct.correct(series, flow, iterations=2)) < 1e-4
    assert (
        result.chosen["correct"].items()
        >= fct.correction_settings(series, flow, iterations=2).items()
    )
    assert list(tmp_path.iterdir()) == [tmp_path / "r.zarr"]


def test_what_lies_beyond_the_margin_of_scans_hardly_matters(simulation, series, monkeypatch):
    monkeypatch.setattr(stages._Stages, "_flow", lambda *_: simulation.flow)
    cut = fct.run(series, None, replace(QUICK, correct={})).corrected
    whole = fct.correct(series, simulation.flow)
    errors = np.linalg.norm(whole - simulation.images(), axis=(1, 2))
    assert (np.linalg.norm(cut - whole, axis=(1, 2)) < 0.1 * errors).all()


@pytest.mark.parametrize("geometry", [fct.ParallelBeam(), fct.ConeBeam(150, 0)])
def test_slabs_leave_no_seams(geometry, calls, monkeypatch):
    monkeypatch.setattr(planning, "flow_bytes", lambda *_: 0)  # so that correction meets the budget
    scan = fct.simulate(
        "textured", "rise", size=20, rows=96, scans=3, views=24, geometry=geometry, noise=0.1
    )
    settings = fct.Settings(flow={"rounds": 1}, times=[1.5])
    room = fct.plan(scan.acquisition, settings).memory - planning.BASE_BYTES
    result = fct.run(scan.acquisition, None, settings, memory=planning.BASE_BYTES + 0.7 * room)
    assert max(part.image_shape[0] for name, part in calls if name == "correct") < 96
    whole = fct.correct(scan.acquisition, result.flow, times=[1.5])
    assert difference(result.corrected, whole) < 1e-3


def test_slabs_of_a_wide_cone_hold_all_the_rows_that_they_need():
    data = np.random.default_rng(0).random((24, 60, 16))
    cone = fct.Acquisition(
        data, np.arange(24) * np.pi / 12, geometry=fct.ConeBeam(30, 0, center_row=9)
    )
    settings = fct.Settings(until="reconstruct")
    room = fct.plan(cone, settings).memory - planning.BASE_BYTES
    result = fct.run(cone, None, settings, memory=planning.BASE_BYTES + 0.6 * room)
    assert difference(result.frames, fct.reconstruct(cone)) < 1e-5


def test_images_between_scans_come_from_the_right_views(series):
    times = np.linspace(0, 36, 41)
    result = fct.run(series, None, replace(QUICK, times=times))
    assert difference(result.frames, fct.reconstruct(series, times=times)) < 1e-5
    whole = fct.correct(series, result.flow, method="fbp", times=times)
    assert difference(result.corrected, whole) < 1e-4


def test_a_single_scan_is_reconstructed_with_a_notice(series, notices):
    result = fct.run(series.select(scans=slice(1)))
    assert (result.frames.shape, result.flow, result.corrected) == ((1, 24, 24), None, None)
    assert any("only reconstructed" in notice for notice in notices)


@pytest.mark.parametrize("motion", ["none", "shift"])
def test_a_single_scan_that_moved_says_how_to_correct_it(notices, motion):
    geometry = fct.FanBeam(200, 0)
    simulation = fct.simulate(
        "porous", motion, speed=3, size=64, scans=1, geometry=geometry, noise=0.2
    )
    assert fct.run(simulation.acquisition).corrected is None
    assert any("single_scan" in notice for notice in notices) == (motion != "none")
    result = fct.run(simulation.acquisition, None, fct.Settings(single_scan=True))
    assert np.abs(result.flow.velocity(0.5) - simulation.flow.velocity(0.5))[:, 32, 32].max() < 0.2
    assert np.std(result.corrected - simulation.images()) < 0.6 * np.std(
        result.frames - simulation.images()
    )


def test_bodies_from_a_file_are_followed_in_chunks_and_saved_with_their_paths(tmp_path):
    simulation = fct.simulate(
        "porous", "slip", speed=3, size=48, rows=10, scans=3, views=40, noise=0.1
    )
    np.save(tmp_path / "labels.npy", simulation.flow.bodies(0.5))
    settings = fct.Settings(flow={"bodies": str(tmp_path / "labels.npy")})
    made = fct.run(simulation.acquisition, tmp_path / "r.zarr", settings)
    found = fct.load(tmp_path / "r.zarr")
    for name in "velocity", "uncertainty", "bodies":
        np.testing.assert_array_equal(*(getattr(r.flow, name)(1.5) for r in (made, found)))
    assert difference(found.corrected, fct.correct(simulation.acquisition, found.flow)) < 1e-3
    fct.save_bodies(tmp_path / "bodies.csv", found)
    table = np.genfromtxt(tmp_path / "bodies.csv", delimiter=",", names=True)
    way = 2 * 3 * 0.005 * 48 * np.cos(np.deg2rad(20))
    np.testing.assert_allclose(
        table["shift_x_px"][table["time_scan"] == 2.5], [way, -way], atol=0.05
    )
    preview = fct.run(simulation.acquisition, None, replace(settings, preview=True))
    assert preview.flow.bodies(1.5).shape == (1, 48, 48) and preview.flow.report["bodies"] == 2


def test_a_preview_takes_the_middle_slice_of_the_volume_and_of_its_mask():
    acquisition = fct.simulate(size=24, rows=7, scans=3, views=24).acquisition
    mask = np.zeros((7, 24, 24), bool)
    mask[3, :8] = True
    result = fct.run(acquisition, None, fct.Settings(flow={"static": mask}, preview=True))
    assert difference(result.frames, fct.reconstruct(acquisition)[:, 3:4]) < 1e-5
    np.testing.assert_array_equal(result.flow.static_mask(), mask[3:4])


def interrupt(series, path, settings=QUICK, **options):
    def cancel(stage, fraction):
        if stage == "Correcting" and fraction > 0.6:
            raise fct.Cancelled

    with pytest.raises(fct.Cancelled), fct.watch(cancel):
        fct.run(series, path, settings, **options)


def test_an_interrupted_run_resumes_with_what_is_missing(series, calls, tmp_path):
    interrupt(series, tmp_path / "r.zarr")
    for left in tmp_path / "r.zarr", *tmp_path.rglob("*"):
        with pytest.raises(fct.InputError):
            fct.load(left)
    calls.clear()
    resumed = fct.run(series, tmp_path / "r.zarr", QUICK)
    assert [name for name, _ in calls] == ["correct"]
    whole = fct.run(series, None, QUICK)
    np.testing.assert_array_equal(resumed.corrected, whole.corrected)
    assert_same_flow(resumed.flow, whole.flow)


@pytest.mark.parametrize("content", [b"", b"cut", b"{}"])
def test_whatever_is_damaged_in_a_draft_is_made_again(series, tmp_path, content):
    series = series.select(scans=slice(3))
    whole = fct.run(series, None, QUICK)

    def cancel(stage, fraction):
        if stage == "Correcting":
            raise fct.Cancelled

    with pytest.raises(fct.Cancelled), fct.watch(cancel):
        fct.run(series, tmp_path / "r.zarr", QUICK)
    files = contents(tmp_path / "r.zarr.partial")
    assert len(files) > 10
    for number, name in enumerate(files):
        draft = shutil.copytree(tmp_path / "r.zarr.partial", tmp_path / f"{number}.zarr.partial")
        (draft / name).write_bytes(content)
        result = fct.run(series, tmp_path / f"{number}.zarr", QUICK)
        np.testing.assert_array_equal(result.frames, whole.frames, str(name))
        np.testing.assert_array_equal(result.corrected, whole.corrected, str(name))


def test_a_resumed_run_keeps_the_notices_of_the_work_that_it_does_not_repeat(
    series, tmp_path, monkeypatch
):
    def remarking(*args, **options):
        notify("The frames are odd.")
        return fct.reconstruct(*args, **options)

    with monkeypatch.context() as patch:
        patch.setattr(imaging, "reconstruct", remarking)
        interrupt(series, tmp_path / "r.zarr")
    assert fct.run(series, tmp_path / "r.zarr", QUICK).notices.count("The frames are odd.") == 1


@pytest.mark.parametrize("changed", ["one value", "center", "settings"])
def test_a_run_does_not_resume_from_other_input(series, calls, notices, tmp_path, changed):
    interrupt(series, tmp_path / "r.zarr")
    calls.clear()
    data = series.data.copy()
    data[100, 7] += changed == "one value"
    other = replace(series, data=data)
    if changed == "center":
        other = replace(other, geometry=fct.ParallelBeam(11))
    filter = "hann" if changed == "settings" else None
    fct.run(other, tmp_path / "r.zarr", replace(QUICK, reconstruct={"filter": filter}))
    assert calls[0][0] == "reconstruct"
    assert any("Starting afresh" in notice for notice in notices)


def test_a_cancel_or_a_full_disk_keeps_the_earlier_result(series, tmp_path, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "r.zarr"
    fct.run(series, path, fct.Settings(until="reconstruct"))
    before = contents(path)
    with pytest.raises(fct.InputError, match="overwrite=True"):
        fct.run(series, path, QUICK)
    interrupt(series, path, overwrite=True)
    with monkeypatch.context() as patch, pytest.raises(fct.InputError, match="No space left"):
        patch.setattr(zarr.Array, "__setitem__", full)
        fct.run(series, path, QUICK, overwrite=True)
    assert contents(path) == before
    assert fct.run(series, path, QUICK, overwrite=True).corrected is not None


def test_a_folder_that_only_has_the_name_of_a_draft_is_left_alone(series, tmp_path):
    (tmp_path / "r.zarr.partial/result").mkdir(parents=True)
    with pytest.raises(fct.InputError, match="in the way"):
        fct.run(series, tmp_path / "r.zarr", QUICK, overwrite=True)
    assert (tmp_path / "r.zarr.partial/result").exists()


def test_a_second_run_to_the_same_output_is_refused(series, tmp_path):
    def second_run(stage, fraction):
        if stage == "Reconstructing":
            with fct.watch(lambda *_: None):
                fct.run(series, tmp_path / "r.zarr", QUICK)

    with pytest.raises(fct.InputError, match="Another run"), fct.watch(second_run):
        fct.run(series, tmp_path / "r.zarr", QUICK)


def test_images_that_do_not_fit_on_the_disk_are_refused_first(series, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=50_000))
    with pytest.raises(fct.InputError, match=r"need 166 kB, and 50 kB are free.*another disk"):
        fct.run(series, tmp_path / "new" / "r.zarr")
    assert not any(tmp_path.iterdir())
