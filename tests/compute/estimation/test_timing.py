"""Motion in which places differ in their timing, and motion within one scan or two."""

from dataclasses import replace

import numpy as np
import pytest
from ellipses import PARTS, Ellipses, rms, turn
from scenes import LATE_JOLT, simulated

import napari_flowct as fct
from napari_flowct.compute.motion.field import jolts_of, no_flow

SHAPE = (80, 80)
FAN = fct.FanBeam(source_to_axis=200, axis_to_detector=0)
SPOTTED = [*PARTS, ((0.2, 0.02), (0.03, 0.05), 0.7), ((-0.15, -0.17), (0.05, 0.03), -0.8)]


def noisy(scan):
    return replace(scan, data=scan.data + np.random.default_rng(0).normal(0, 0.3, scan.data.shape))


def velocity_error(flow, simulation):
    errors = [
        np.linalg.norm(flow.velocity(k + 0.5) - simulation.flow.velocity(k + 0.5), axis=0)[
            image > 0.3
        ]
        for k, image in enumerate(simulation.images())
    ]
    return float(np.concatenate(errors).mean())


def jolted(moment, angles, geometry, scans=1):
    """An object that jumps by (2, -1.5) pixels at some moment, and its two places."""
    moved = [(np.add(m[-2:], np.divide((2, -1.5), SHAPE)), h, v) for m, h, v in SPOTTED]
    before, after = (Ellipses(SHAPE, parts=parts) for parts in (SPOTTED, moved))
    first, second = (
        e.scan(angles, geometry, views_per_scan=len(angles) // scans) for e in (before, after)
    )
    data = np.where((first.times < moment)[:, None], first.data, second.data)
    return noisy(replace(first, data=data)), before, after


def test_a_wave_is_followed():
    simulation = simulated(motion="wave", speed=2, scans=6)
    flow = fct.estimate_flow(simulation.acquisition)
    assert velocity_error(flow, simulation) < 0.1 * velocity_error(no_flow(flow.shape), simulation)


def test_a_front_is_followed():
    simulation = simulated(motion="front", scans=6)
    flow = fct.estimate_flow(simulation.acquisition)
    assert velocity_error(flow, simulation) < 0.25 * velocity_error(no_flow(flow.shape), simulation)


@pytest.mark.parametrize("moment", [2.4, 2.5, 2.65, 2.8])  # the last is along the rays, and unseen
def test_a_jolt_in_a_scan_moves_neither_the_center_nor_the_other_scans(moment):
    acquisition, *_ = jolted(moment, turn(80, 5), None, scans=5)
    assert fct.find_center(acquisition) == pytest.approx(39.5, abs=0.05)
    flow = fct.estimate_flow(acquisition)
    found, error = (
        fct.measure(flow, "displacement", times=[3], since=2, error=e)[0, :, 40, 40]
        for e in (False, True)
    )
    assert (abs(found - (2, -1.5)) < np.minimum(0.25, 2 * error)).all()
    assert (error < abs(found)).all()  # the jolt stands out from its error bar
    for start in 0, 4:
        assert np.abs(flow.displacement(start, start + 1)[:, 40, 40]).max() < 0.1


@pytest.mark.parametrize("share", [1.0, 0.4], ids=["between views", "during a view"])
def test_a_jolt_is_timed_to_a_view(share):
    earlier, before, _ = jolted(1.3, turn(80, 4), None, scans=4)
    later, *_ = jolted(1.31, turn(80, 4), None, scans=4)
    acquisition = replace(earlier, data=share * earlier.data + (1 - share) * later.data)
    flow = fct.estimate_flow(acquisition)
    assert flow.report["motion"] == "jolt"
    np.testing.assert_allclose(flow.displacement(1.29, 1.32)[:, 40, 40], (2, -1.5), atol=0.06)
    images = fct.correct(acquisition, flow, times=[0.5, 1.1])
    assert rms(images[1] - before.image()) < 1.2 * rms(images[0] - before.image())


@pytest.mark.parametrize("moment", [0.3, pytest.param(2.7, marks=LATE_JOLT)])
def test_a_scan_with_a_jolt_near_an_end_of_the_series_is_not_trusted(moment):
    acquisition, *_ = jolted(moment, turn(80, 3), None, scans=3)
    flow = fct.estimate_flow(acquisition)
    with pytest.warns(fct.Notice, match="may be larger|Do not rely on it"):
        assert not fct.assess(acquisition, flow).trusted_scans[int(moment)]


def test_a_jolt_where_two_windows_meet_is_counted_once():
    acquisition, *_ = jolted(6.4, turn(60, 13), None, scans=13)
    flow = fct.estimate_flow(acquisition, bodies=False)
    assert flow.report["windows"] == 2
    np.testing.assert_allclose(flow.displacement(0, 13)[:, 40, 40], (2, -1.5), atol=0.15)


@pytest.mark.parametrize("fault", ["bad view", "flux"])
def test_faults_of_the_instrument_are_no_jolts(fault):
    scans = simulated(scans=3).acquisition
    data, view = scans.data.copy(), len(scans.data) // 2
    if fault == "flux":
        data[view:] += 0.05 * data.max()
    else:
        data[view] = np.roll(data[view], 4)
    assert not len(jolts_of(fct.estimate_flow(replace(scans, data=data), bodies=False)))


def test_aliasing_that_alternates_with_the_half_turns_is_no_motion():
    simulation = fct.simulate("porous", "rotation", size=131, scans=3, views=100, noise=0.5, seed=1)
    flow = fct.estimate_flow(simulation.acquisition, binning=2)
    assert flow.report["modes"] == 1
    assert velocity_error(flow, simulation) < 0.02


def test_two_half_turns_forgive_a_center_that_is_a_little_off():
    simulation = simulated(motion="vortex", scans=2, views=120, noise=0.2)
    wrong = replace(simulation.acquisition, geometry=fct.ParallelBeam(center=47.4))
    errors = [
        velocity_error(fct.estimate_flow(a), simulation) for a in (simulation.acquisition, wrong)
    ]
    assert errors[1] < errors[0] + 0.08  # taken for a drift, the error would be 0.3 larger


@pytest.mark.parametrize("geometry", [FAN, fct.ParallelBeam()], ids=["fan", "parallel"])
def test_one_full_turn_shows_its_motion(geometry):
    body = Ellipses(SHAPE, [[0.04, 0.06], [-0.06, -0.03]], (2, -2), SPOTTED)
    scan = noisy(body.scan(turn(160, arc=2 * np.pi), geometry, views_per_scan=160))
    flow, matter = fct.estimate_flow(scan), body.image() > 0.2
    assert rms((flow.velocity(0.5) - body.flow.velocity(0.5))[:, matter]) < 0.2
    corrected, plain = (rms(fct.correct(scan, f)[0] - body.image()) for f in (flow, no_flow(SHAPE)))
    assert corrected < 0.5 * plain


@pytest.mark.parametrize("moment", [0.3, 0.75])
def test_a_jolt_in_the_only_turn_is_found(moment):
    scan, before, after = jolted(moment, turn(160, arc=2 * np.pi), FAN)
    assert fct.find_center(scan) == pytest.approx(39.5, abs=0.1)
    flow = fct.estimate_flow(scan)
    assert flow.report["motion"] == "jolt"
    np.testing.assert_allclose(
        flow.displacement(moment - 0.1, moment + 0.1)[:, 40, 40], (2, -1.5), atol=0.25
    )
    truth = (before if moment > 0.5 else after).image()
    assert rms(fct.correct(scan, flow)[0] - truth) < 0.6 * rms(
        fct.correct(scan, no_flow(SHAPE))[0] - truth
    )


def test_a_still_turn_has_no_flow():
    scan = noisy(Ellipses(SHAPE, parts=SPOTTED).scan(turn(160, arc=2 * np.pi), FAN))
    assert not fct.estimate_flow(scan).velocity(0.5).any()


@pytest.mark.parametrize("drift", [(0, 0), (3, 0), (0, 2)])
def test_half_a_turn_says_how_little_it_shows_and_does_no_harm(drift):
    body = Ellipses(SHAPE, drift=drift, parts=SPOTTED)
    scan = noisy(body.scan(turn(100)))
    with pytest.warns(fct.Notice, match="less than a full turn"):
        flow = fct.estimate_flow(scan)
    corrected, plain = (rms(fct.correct(scan, f)[0] - body.image()) for f in (flow, no_flow(SHAPE)))
    assert corrected <= plain
    assert any(drift) or not flow.velocity(0.5).any()
    assert flow.uncertainty(0.5)[1, 40, 40] >= 1  # along the first view's detector


def test_rays_follow_a_given_flow_through_three_cycles_a_scan():
    times = np.linspace(0, 1, 97)
    steady = fct.Flow.steady(np.ones((2, *SHAPE)) * np.reshape([1, -1], (2, 1, 1)))
    speeds = 1.5 * 6 * np.pi * np.cos(6 * np.pi * times)
    flow = replace(
        steady, coefficients=np.multiply.outer(speeds, steady.coefficients[0]), times=times
    )
    angles = turn(120)
    views = [
        Ellipses(
            SHAPE, parts=[(np.add(m[-2:], np.divide((s, -s), SHAPE)), h, v) for m, h, v in SPOTTED]
        )
        .scan(angles[k : k + 2], views_per_scan=2)
        .data[0]
        for k, s in enumerate(1.5 * np.sin(6 * np.pi * np.arange(119) / 120))
    ]
    scan, still = fct.Acquisition([*views, views[-1]], angles), Ellipses(SHAPE, parts=SPOTTED)
    least = rms(fct.reconstruct(still.scan(angles))[0] - still.image())
    assert rms(fct.correct(scan, flow, method="fbp")[0] - still.image()) < 1.3 * least
    assert rms(fct.reconstruct(scan)[0] - still.image()) > 2 * least


@pytest.mark.parametrize("arc", [0.5, 0.7, 1.6])
def test_views_that_no_flow_explains_give_a_finite_one(arc):
    scans = fct.simulate(size=24, scans=6, views=24).acquisition
    flow = fct.estimate_flow(replace(scans, angles=arc * scans.angles))
    assert np.isfinite([flow.velocity(2.5), flow.uncertainty(2.5)]).all()


def test_a_vortex_that_is_carried_around_is_told_from_its_path():
    simulation = simulated(motion="orbit")
    flow = fct.estimate_flow(simulation.acquisition, bodies=False)
    assert velocity_error(flow, simulation) < 0.055


def test_two_half_turns_tell_a_large_step_from_a_drift():
    for timing in "steps", "steady":
        simulation = simulated(motion="shift", timing=timing, speed=5, scans=2)
        flow = fct.estimate_flow(simulation.acquisition)
        assert velocity_error(flow, simulation) < 0.2


@pytest.mark.parametrize(
    ("motion", "scans", "is_doubted"),
    [("orbit", 2, True), ("orbit", 3, False), ("shift", 2, False)],
)
def test_uneven_motion_in_two_half_turns_gets_a_notice(motion, scans, is_doubted):
    scene, notices = simulated(motion=motion, size=96, scans=scans, views=96, noise=1), []
    with fct.watch(on_notice=notices.append):
        fct.estimate_flow(scene.acquisition)
    assert any("seen only twice" in notice for notice in notices) == is_doubted
