from dataclasses import replace

import numpy as np
import pytest
from scenes import simulated

import napari_flowct as fct


def told(function, *arguments, **options):
    notices = []
    with fct.watch(on_notice=notices.append):
        value = function(*arguments, **options)
    return value, " ".join(n for n in notices if not n.startswith("Compiling"))


def scaled(flow, factor):
    return replace(flow, coefficients=factor * flow.coefficients)


@pytest.mark.parametrize(
    "options",
    [
        {"motion": "vortex"},
        {"motion": "wave", "noise": 0},
        {"motion": "rotation", "noise": 4},
        {"motion": "rotation", "views": 24, "order": "golden"},
        {"motion": "shift", "timing": "steps", "geometry": fct.FanBeam(150, 0)},
        {"motion": "compression", "size": 40, "rows": 24, "views": 48, "scans": 3},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_the_true_flow_helps_without_a_notice(options):
    simulation = simulated(**options)
    seen, notices = told(fct.assess, simulation.acquisition, simulation.flow)
    assert seen.helped
    assert not notices


@pytest.mark.parametrize("factor", [0.15, 2.2, -1])
def test_a_flow_that_is_far_off_does_not_help(factor):
    simulation = simulated(motion="rotation")
    seen, notices = told(fct.assess, simulation.acquisition, scaled(simulation.flow, factor))
    assert not seen.helped
    assert "did not help" in notices
    assert "times the noise" in notices


def test_a_flow_that_is_half_right_is_not_passed_in_silence():
    simulation = simulated(motion="rotation")
    assert (
        "unexplained" in told(fct.assess, simulation.acquisition, scaled(simulation.flow, 0.6))[1]
    )


@pytest.mark.parametrize("motion", ["none", "shift"])
def test_a_flow_of_zeros_never_helps(motion):
    simulation = simulated(motion=motion)
    seen, notices = told(fct.assess, simulation.acquisition, scaled(simulation.flow, 0))
    assert not seen.helped
    np.testing.assert_array_equal(seen.with_flow, seen.without_flow)
    assert ("times the noise" in notices) == (motion == "shift")


def test_a_wrong_axis_is_named():
    still = simulated(motion="none", geometry=fct.ParallelBeam(49.5)).acquisition
    assert (
        "rotation axis lies +2.0 columns"
        in told(fct.run, replace(still, geometry=fct.ParallelBeam(47.5)))[1]
    )


def test_motion_too_fast_to_follow_is_named():
    fast = simulated(motion="rotation", speed=20, size=48, views=48, scans=3)
    result, notices = told(fct.run, fast.acquisition)
    assert not result.assessment.helped
    assert "too fast" in notices


def test_matter_that_enters_is_named():
    still, more = (simulated(phantom, motion="none").acquisition for phantom in ("porous", "logo"))
    filling = replace(still, data=still.data + more.data * (still.times >= 2)[:, None])
    assert "matter enters" in told(fct.assess, filling, scaled(simulated().flow, 0))[1]


@pytest.mark.parametrize("stage", [fct.assess, fct.correct, fct.correction_settings])
def test_a_flow_that_does_not_cover_the_scans_is_refused(stage):
    acquisition = simulated(motion="shift", timing="speeding", size=48).acquisition
    flow = fct.estimate_flow(acquisition.select(scans=slice(3)))
    with pytest.raises(fct.InputError, match="ends at time 3, but this acquisition has 4 scans"):
        stage(acquisition, flow)


def test_a_steady_flow_is_continued_with_a_notice():
    acquisition = simulated(motion="shift", size=48).acquisition
    flow = fct.estimate_flow(acquisition.select(scans=slice(2)), motion="steady")
    seen, notices = told(fct.assess, acquisition, flow)
    assert seen.helped
    assert "covers fewer" in notices


@pytest.mark.parametrize(
    ("options", "worse"),
    [({}, False), ({"smoothing": 300.0}, True), ({"method": "lsqr", "iterations": 1}, True)],
)
def test_a_run_says_when_its_images_are_worse_than_the_frames(options, worse):
    acquisition = simulated(motion="shift", size=48, scans=3, speed=0.3).acquisition
    _, notices = told(fct.run, acquisition, None, fct.Settings(correct=options))
    assert ("worse than the frames" in notices) == worse
