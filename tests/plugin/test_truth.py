"""The window never passes off one thing for another."""

from dataclasses import replace

import numpy as np
import pytest

import napari_flowct as fct
from napari_flowct.compute.runtime.progress import announce, report, watch
from napari_flowct.compute.simd.jit import COMPILING

STAGES = ["Acquisition", "Align", "Reconstruct", "Estimate flow", "Correct"]


def outdated(user):
    return [title for title, status in user.statuses.items() if status == "out of date"]


def test_a_new_center_outdates_all_and_measure_and_save_make_it_anew(done, tmp_path):
    old = done.session.state.result
    assert done.statuses == dict.fromkeys(STAGES, "done")
    done.enter("Acquisition", center=22.5)
    assert outdated(done) == STAGES
    assert done.in_view == ["corrected (out of date)", "flow (out of date)"]
    assert "“center” has changed" in done.verdict and "OUT OF DATE" in done.caption
    done.press("Measure", quantity="speed")
    assert outdated(done) == [] and "OUT OF DATE" not in done.caption
    assert not np.allclose(done.session.state.result.flow.velocity(1), old.flow.velocity(1))

    done.enter("Acquisition", center=23)
    done.press("Save")
    saved = fct.load(tmp_path / "scan.ome.zarr")
    assert (saved.geometry.center, saved.settings["read"]) == (23, {"center": 23})
    again = fct.run(
        tmp_path / "scan.h5", None, fct.Settings(read={"center": 23}, correct={"method": "fbp"})
    )
    np.testing.assert_allclose(saved.corrected, again.corrected, atol=1e-4)


@pytest.mark.parametrize(
    ("stage", "entries", "first"),
    [
        ("Estimate flow", {"method": "horn-schunck"}, ["Estimate flow", "Correct"]),
        ("Reconstruct", {"filter": "hann"}, ["Reconstruct"]),
        ("Reconstruct", {"times": "1 2"}, ["Reconstruct", "Correct"]),
        ("Align", {"center": False}, STAGES[1:]),
    ],
)
def test_a_setting_outdates_just_what_was_made_with_it_until_it_is_put_back(
    done, stage, entries, first
):
    made = dict(done.session.state.made)
    before = {name: done.section(stage).form.fields[name].value for name in entries}
    done.enter(stage, **entries)
    assert outdated(done) == first
    done.enter(stage, **before)
    assert outdated(done) == [] and done.in_view == ["corrected", "flow"]
    done.run_all()
    assert done.session.state.made == made


def test_results_outlast_an_apply_and_come_back_with_their_setting(done):
    flow = done.session.state.result.flow
    done.press("Acquisition", "Apply")
    assert outdated(done) == [] and done.session.state.result.flow is flow
    done.press("Acquisition", "Apply", binning=2)
    assert (done.in_view, outdated(done)) == (["frames"], ["Align", "Estimate flow", "Correct"])
    done.press("Acquisition", "Apply", binning="")
    done.run_all()
    assert done.session.state.result.flow is flow


@pytest.mark.parametrize("how", ["replaced", "in place"])
def test_edited_views_are_read_again_with_all_that_their_file_said(
    user, simulation, scan_file, how
):
    if how == "replaced":
        user.open(scan_file)
    else:
        user.session.console.link.show(
            replace(simulation.acquisition, data=simulation.acquisition.data.copy())
        )
        user.wait()
    scan, before = user.viewer.layers[0], user.viewer.layers["frames"].data
    if how == "replaced":
        scan.data = 2 * np.asarray(scan.data)
        user.wait()
        assert outdated(user) == ["Acquisition", "Reconstruct"]
    else:
        scan.data[...] *= 2
    user.press("Reconstruct")
    np.testing.assert_allclose(user.viewer.layers["frames"].data, 2 * before, atol=1e-3)
    np.testing.assert_allclose(user.run_copied_script()["frames"], 2 * before, atol=1e-3)


def test_painting_outdates_the_flow(done):
    done.press("Estimate flow", "Paint mask")
    done.press("Estimate flow")
    done.viewer.layers["static mask"].paint((5, 24), 1)
    done.wait()
    assert done.section("Estimate flow").status.value == "Out of date: “static mask” has changed."


def test_the_canvas_follows_the_chosen_scan_and_a_new_image_takes_nothing(done, tmp_path):
    first, views = done.session.study, done.panel.views
    fct.save_acquisition(tmp_path / "b.h5", fct.simulate(size=32, scans=2, views=24).acquisition)
    done.open(tmp_path / "b.h5")
    assert done.in_view == ["frames"] and done.viewer.layers["frames"].data.shape == (2, 32, 32)
    assert not (done.panel.results.plot.visible or views.choices.visible or done.verdict)
    done.panel.chooser.scan.value = first
    done.wait()
    assert done.in_view == ["corrected", "flow"] and done.caption.startswith("scan.h5, after")
    assert done.panel.results.plot.visible and done.viewer.dims.nsteps[0] == 3

    mine = done.viewer.add_image(np.ones((5, 5)))
    done.wait()
    assert done.session.study is first and done.in_view == ["corrected", "flow", mine.name]


def test_find_axis_searches_whatever_is_entered(done):
    done.press("Acquisition", "Find axis")
    assert outdated(done) == []
    done.press("Acquisition", "Find axis", center=30)
    center = done.section("Acquisition").form.fields["center"].value
    assert float(center) == pytest.approx(23.5, abs=0.3)


def test_a_flow_that_did_not_help_is_told_until_it_is_replaced_and_on_reopening(
    user, scan_file, tmp_path, monkeypatch
):
    wrong = fct.Flow.steady(np.full((2, 48, 48), -3.0))
    monkeypatch.setattr(fct, "estimate_flow", lambda _: wrong)
    user.open(scan_file)
    user.enter("Correct", method="fbp")
    user.run_all()
    user.press("Measure")
    user.press("Save")
    for _ in range(2):
        assert user.verdict.startswith("The flow did not help") and "did not help" in user.messages
        user.viewer.layers.clear()
        user.open(tmp_path / "scan.ome.zarr")


def test_the_notice_about_compiling_reaches_the_panel_in_every_run(user, scan_file, monkeypatch):
    def compiling(*args, **options):
        with watch(on_notice=lambda _: None):
            announce(COMPILING)
        while True:
            report("Reconstructing", 0)

    user.open(scan_file)
    monkeypatch.setattr(fct, "reconstruct", compiling)
    for _ in range(2):
        user.press("Reconstruct", filter="hann", wait=False)
        user.until(lambda: COMPILING in user.messages)
        user.click(user.panel.status.cancel)


def test_without_a_unit_the_canvas_counts_pixels_and_a_bar_that_would_be_wrong_is_left_out(
    user, simulation, tmp_path
):
    geometry = replace(simulation.acquisition.geometry, unit=None)
    fct.save_acquisition(tmp_path / "a.h5", replace(simulation.acquisition, geometry=geometry))
    user.open(tmp_path / "a.h5")
    frames, bar = user.viewer.layers["frames"], user.viewer.canvas.overlays.scale_bar
    assert (frames.scale[-1], str(frames.units[-1]), bar.visible) == (1, "pixel", True)
    user.press("Acquisition", "Apply", unit="mm")
    assert (frames.scale[-1], str(frames.units[-1]), bar.visible) == (0.25, "millimeter", True)
    user.viewer.add_image(np.ones((5, 5)))
    user.wait()
    assert not bar.visible and "1 px = 0.25 mm" in user.caption


def test_the_console_keeps_the_users_names_and_shows_what_is_made_there(done, simulation):
    shell = done.viewer.window._qt_viewer.console.shell
    shell.run_cell("flow = result = 'mine'")
    done.press("Estimate flow", rounds=1)
    assert (shell.user_ns["flow"], shell.user_ns["result"]) == ("mine", "mine")
    assert shell.user_ns["flowct"].flow is done.session.state.result.flow
    assert shell.user_ns["assessment"] is done.session.state.result.assessment

    shell.user_ns["flowct"].show(simulation.flow)
    done.wait()
    assert outdated(done) == ["Correct"]
    done.run_all()
    expected = fct.correct(shell.user_ns["aligned"], simulation.flow, method="fbp")
    np.testing.assert_array_equal(done.viewer.layers["corrected"].data, expected)
    np.testing.assert_array_equal(done.run_copied_script()["corrected"], expected)
    done.press("Estimate flow")
    assert done.session.state.result.flow is not simulation.flow

    shell.user_ns["flowct"].show(fct.Result.of(simulation.acquisition, frames=2 * expected))
    done.wait()
    np.testing.assert_array_equal(done.viewer.layers["frames"].data, 2 * expected)
    with pytest.raises(fct.InputError, match="Give an Acquisition"):
        shell.user_ns["flowct"].show(expected)
    shell.reset()


def test_a_result_that_is_moved_while_it_is_shown_is_blank_and_named(user, scan_file, tmp_path):
    user.open(scan_file)
    user.enter("Correct", method="fbp")
    user.press("Save", "Run to disk")
    (tmp_path / "scan.ome.zarr").rename(tmp_path / "elsewhere")
    with pytest.warns(fct.Notice, match="was moved or deleted"):
        assert np.isnan(np.asarray(user.viewer.layers["corrected"].data[2])).all()
    user.press("Save", what="corrected")
    assert "was moved or deleted" in user.error and not list(tmp_path.glob("*.tif"))
