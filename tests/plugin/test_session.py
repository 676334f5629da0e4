"""Nothing that a user does during a run does harm."""

import subprocess
import sys

import pytest
from qtpy.QtCore import Qt

import napari_flowct as fct


@pytest.fixture
def running(user, scan_file, held_flow):
    """A user whose Run all is in the middle of the flow."""
    user.open(scan_file)
    user.fill(user.section("Correct").form, method="fbp")
    user.click(user.panel.run_all, wait=False)
    user.qtbot.waitUntil(lambda: user.panel.status.bar.value == 500, timeout=60_000)
    return user


def test_cancel_stops_the_work_and_keeps_the_finished_stages(running, held_flow):
    assert running.panel.status.bar.native.text() == "Estimating flow 50%"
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
    assert not running.session.error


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
    assert running.panel.results.compare.visible


def test_a_second_run_waits_for_the_first_and_widgets_share_their_settings(running, held_flow):
    alone = running.widget("Measure").section
    running.fill(alone.form, quantity="speed")
    assert running.section("Measure").form.fields["quantity"].value == "speed"
    running.click(alone.buttons["Measure"], wait=False)
    running.press("Reconstruct", times="soon", wait=False)
    assert "times (scans) cannot be 'soon'" in running.messages
    held_flow.set()
    running.wait()
    assert {"corrected", "equivalent-strain", "speed (mm/scan)"} <= set(running.names)


def test_a_fault_is_a_message_and_the_panel_goes_on(user, scan_file, monkeypatch):
    user.open(scan_file)
    with monkeypatch.context() as patch:
        patch.setattr(fct, "reconstruct", lambda _: 1 / 0)
        user.press("Reconstruct")
    assert "Unexpected ZeroDivisionError" in user.messages
    user.press("Reconstruct")
    assert user.messages == ""


def test_names_are_shown_as_plain_text(user, simulation):
    user.viewer.add_image(simulation.acquisition.data)
    user.press("Acquisition", "Apply", angles="<h1>angles.txt")
    assert "<h1>angles.txt" in user.messages
    assert user.section("Acquisition").report.native.textFormat() == Qt.TextFormat.PlainText


QUITTING = """
import sys, time, napari, napari_flowct as fct
from qtpy.QtCore import QTimer
from napari_flowct.compute.progress import report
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
