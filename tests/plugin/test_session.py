"""Nothing that a user does during a run does harm."""

import subprocess
import sys

import numpy as np
import pytest
from napari.utils.notifications import notification_manager
from qtpy.QtCore import Qt

import napari_flowct as fct


@pytest.fixture
def running(user, scan_file, held_flow):
    """A user whose Run all is in the middle of the flow."""
    user.open(scan_file)
    user.fill(user.section("Correct").form, method="fbp")
    user.click(user.panel.run_all, wait=False)
    bar = user.panel.status.bar.native
    user.until(lambda: user.error or bar.text() == "Estimating flow 50%")
    assert not user.error
    return user


def test_cancel_stops_the_work_and_keeps_the_finished_stages(running, held_flow):
    running.click(running.panel.status.cancel)
    assert held_flow.left.wait(60)
    assert running.names == ["scan.h5", "frames"]
    assert (running.messages, running.panel.status.progress.visible) == ("Cancelled.", False)
    held_flow.set()
    running.run_all()
    assert "corrected" in running.names


@pytest.mark.parametrize("deleted", ["scan.h5", "frames"])
def test_a_run_outlives_the_deletion_of_a_layer(running, held_flow, deleted):
    running.viewer.layers.remove(deleted)
    held_flow.set()
    running.wait()
    assert {"flow", "corrected"} <= set(running.names)
    assert not running.error


def test_deleting_all_layers_cancels_the_run(running, held_flow):
    running.viewer.layers.clear()
    running.wait()
    assert held_flow.left.wait(60)
    assert running.names == []


def test_a_run_outlives_its_panel(running, held_flow):
    running.viewer.window.remove_dock_widget(running.panel.native)
    running.qtbot.wait(10)
    held_flow.set()
    running.wait()
    assert "corrected" in running.names
    assert running.panel.views.images.value == "corrected"


def test_a_second_run_waits_for_the_first_and_widgets_share_their_settings(running, held_flow):
    alone = running.widget("Measure").section
    running.fill(alone.form, quantity="speed")
    assert running.section("Measure").form.fields["quantity"].value == "speed"
    running.click(alone.buttons["Measure"], wait=False)
    running.press("Reconstruct", times="soon", wait=False)
    assert "times (scans) cannot be 'soon'" in running.messages
    held_flow.set()
    running.wait()
    assert running.session.state.made.keys() >= {"correct", "speed"}


def test_a_fault_is_a_message_and_the_panel_goes_on(user, scan_file, monkeypatch, caplog):
    user.open(scan_file)
    with monkeypatch.context() as patch:
        patch.setattr(fct, "reconstruct", lambda _, filter: 1 / 0)
        user.press("Reconstruct", filter="hann")
    assert user.statuses == {"Acquisition": "done", "Reconstruct": "failed"}
    assert "Unexpected ZeroDivisionError" in user.messages
    assert "Traceback" in caplog.text
    caplog.clear()
    user.press("Reconstruct")
    assert (user.messages, user.statuses["Reconstruct"]) == ("", "done")


def test_a_stage_that_opens_alone_starts_on_the_selected_layer(user):
    chosen, other = (user.viewer.add_image(np.ones((9, 9)), name=name) for name in ("a", "b"))
    user.viewer.layers.selection.active = chosen
    chooser = user.widget("Reconstruct").head[0].scan.native
    assert chooser.currentText() == "a"
    user.viewer.layers.selection.active = other
    user.wait()
    assert chooser.currentText() == "b"


def test_without_a_widget_a_message_pops_up(running, held_flow):
    running.viewer.window.remove_dock_widget(running.panel.native)
    running.viewer.layers.clear()
    running.wait()
    assert notification_manager.records.pop().message == "Cancelled."


def test_names_are_shown_as_plain_text(user, simulation):
    user.viewer.add_image(simulation.acquisition.data)
    user.press("Acquisition", "Apply", angles="<h1>angles.txt")
    assert "<h1>angles.txt" in user.messages
    assert user.section("Acquisition").report.native.textFormat() == Qt.TextFormat.PlainText


QUITTING = """
import sys, time, napari, napari_flowct as fct
from qtpy.QtCore import QTimer
from napari_flowct.compute.runtime.progress import report
from napari_flowct.plugin.__main__ import start_demo

def endless(acquisition):
    started.append(True)
    while True:
        report("Estimating flow", 0.5)
        time.sleep(0.01)

started, fct.estimate_flow, viewer = [], endless, napari.Viewer()
start_demo(viewer)

def quit_once_started():
    if started and "frames" in viewer.layers:
        timer.stop()
        print(len(viewer.layers))
        viewer.close()

timer = QTimer(timeout=quit_once_started)
timer.start(100)
napari.run()
"""


def test_quitting_in_the_middle_of_the_demo_ends_the_process_cleanly(screen, tmp_path, monkeypatch):
    monkeypatch.setenv("NAPARI_CONFIG", str(tmp_path / "settings.yaml"))
    ended = subprocess.run(
        [sys.executable, "-c", QUITTING], capture_output=True, text=True, timeout=600
    )
    assert (ended.returncode, ended.stdout.strip()) == (0, "2")
    assert "Traceback" not in ended.stderr


@pytest.mark.parametrize("stack", [True, False], ids=["stacked", "joined"])
def test_several_dropped_files_become_one_series(user, simulation, tmp_path, stack):
    paths = [tmp_path / f"load_{number}.h5" for number in (1, 2, 10)]
    for k, path in enumerate(paths):
        fct.save_acquisition(path, simulation.acquisition.select(scans=slice(k, k + 1)))
    user.viewer.open(sorted(paths), plugin="napari-flowct", stack=stack)
    user.wait()
    if not stack:
        assert "Join scans into a series" in user.messages
        user.session.attempt(user.session.arrivals.join)
        user.wait()
    assert user.session.study.name == "load_1.h5 to load_10.h5"
    user.run_all()
    series = user.run_copied_script()["acquisition"]
    np.testing.assert_array_equal(series.data, simulation.acquisition.data)
