from dataclasses import replace

import numpy as np
import pytest
from ellipses import Ellipses, rms, turn
from scenes import changing, simulated
from scipy import ndimage

import napari_flowct as fct

NO_FLOW = fct.Flow.steady(np.zeros((2, 96, 96)))


@pytest.mark.parametrize(("views", "share"), [(80, 0.55), (20, 0.3)])
def test_correction_beats_one_scan_of_a_motionless_object(views, share):
    moving, still = (
        simulated(motion=motion, views=views, noise=1) for motion in ("vortex", "none")
    )
    images = fct.correct(moving.acquisition, moving.flow)
    assert images.min() >= 0
    assert rms(images - moving.images()) < share * rms(
        fct.reconstruct(still.acquisition) - still.images()
    )


def test_quick_correction_is_about_as_good_as_a_motionless_scan():
    moving, still = (simulated(motion=m, speed=3, scans=2, noise=0) for m in ("shift", "none"))
    motionless = rms(fct.reconstruct(still.acquisition) - still.images())
    assert (
        rms(fct.correct(moving.acquisition, moving.flow, method="fbp") - moving.images())
        < 1.2 * motionless
    )
    assert rms(fct.reconstruct(moving.acquisition) - moving.images()) > 2 * motionless


@pytest.mark.parametrize("change", ["crack", "agent", "spot"])
def test_real_change_stays_in_the_scan_where_it_happens(change):
    acquisition, truth = changing(change)
    images, pattern = fct.correct(acquisition, NO_FLOW), truth[2] - truth[1]
    ours, true = (
        ((x - truth[0]) * pattern).sum(axis=(1, 2)) / (pattern**2).sum() for x in (images, truth)
    )
    assert abs(ours[:2]).max() < 0.1
    assert ours[2:] == pytest.approx(true[2:], rel=0.25, abs=0.1)


def test_faint_texture_is_not_flattened():
    simulation = simulated("textured", motion="vortex", scans=5)
    truth = simulation.images()[2]
    inner = ndimage.minimum_filter(truth, 13) > 0.05
    ours, true = (
        (image - ndimage.gaussian_filter(image, 3))[inner]
        for image in (fct.correct(simulation.acquisition, simulation.flow)[2], truth)
    )
    assert ours @ true / (true @ true) > 0.8


def test_images_can_be_had_at_any_time():
    simulation, times = simulated(motion="shift", speed=2), [0.1, 2.0, 3.7]
    images = fct.correct(simulation.acquisition, simulation.flow, times=times)
    assert rms(images - simulation.images(times)) < 0.035


@pytest.mark.parametrize("method", ["fused", "fbp"])
def test_compressed_mass_brightens(method):
    thing = Ellipses((64, 64), -0.1 * np.eye(2))
    images = fct.correct(
        thing.scan(turn(64, 3), mass=True), thing.flow, method=method, conserve="mass"
    )
    for image, time in zip(images, (0.5, 1.5, 2.5), strict=True):
        truth = thing.image(time) * thing.dilution(time)
        assert rms(image - truth) < 0.05


def test_a_single_scan_can_be_corrected():
    simulation = simulated(motion="rotation", scans=1, noise=1)
    misses = [
        rms(fct.correct(simulation.acquisition, simulation.flow, method=m) - simulation.images())
        for m in ("fused", "fbp")
    ]
    assert misses[0] < 0.6 * misses[1]


def test_chosen_settings_are_reported_and_follow_the_gray_scale():
    simulation = simulated(motion="vortex")
    acquisition, flow = simulation.acquisition, simulation.flow
    images, settings = fct.correct(acquisition, flow), fct.correction_settings(acquisition, flow)
    np.testing.assert_array_equal(fct.correct(acquisition, flow, **settings), images)
    faint = replace(acquisition, data=acquisition.data * 1e-8)
    np.testing.assert_allclose(fct.correct(faint, flow) * 1e8, images, atol=1e-3)


def test_settings_can_be_overridden():
    simulation = simulated("textured", motion="none")

    def roughness(**settings):
        images = fct.correct(simulation.acquisition, simulation.flow, **settings)
        return abs(np.diff(images)).mean()

    assert (
        roughness(smoothing=0, neighbors=0)
        > roughness(smoothing=0)
        > roughness()
        > roughness(smoothing=5)
    )


def test_assessment_tells_a_good_flow_from_a_wrong_one():
    simulation = simulated(motion="rotation")
    good = fct.assess(simulation.acquisition, simulation.flow)
    assert good.helped
    assert (good.with_flow < 0.7 * good.without_flow).all()
    backward = replace(simulation.flow, coefficients=-simulation.flow.coefficients)
    with pytest.warns(fct.Notice, match="did not help"):
        assert not fct.assess(simulation.acquisition, backward).helped
    with pytest.warns(fct.Notice, match="did not help"):
        fct.correct(simulation.acquisition, backward)


@pytest.mark.parametrize(
    "angles",
    [turn(24, 3, 2 * np.pi), np.sort(np.random.default_rng(0).random((3, 24)) * np.pi).ravel()],
)
def test_repeated_and_uneven_directions_do_not_upset_the_iteration(angles):
    thing = Ellipses((96, 96))
    acquisition = thing.scan(angles, views_per_scan=24)
    assert rms(fct.correct(acquisition, thing.flow, iterations=40) - thing.image()) < 0.04


def test_assessment_measures_the_noise():
    simulation = simulated("logo", motion="rotation")
    assessment = fct.assess(simulation.acquisition, simulation.flow)
    assert assessment.noise == pytest.approx(0.5, rel=0.1)
    assert (assessment.with_flow < 1.5 * assessment.noise).all()


@pytest.mark.parametrize("blur", [0, 1.5])
def test_noisy_images_are_rounded_only_if_the_specimen_has_no_sharp_edges(blur):
    logo = fct.simulate("logo", "none", size=256, scans=1, views=2).images()[0]
    scan = fct.simulate(ndimage.gaussian_filter(logo, blur), scans=3, views=256, noise=4)
    chosen = fct.correction_settings(scan.acquisition, scan.flow)
    other = chosen | {"prior": chosen["prior"] | {"rounded": not blur}}
    ours, worse = (fct.correct(scan.acquisition, scan.flow, **each) for each in (chosen, other))
    assert chosen["prior"]["rounded"] == bool(blur)
    assert rms(ours - scan.images()) < rms(worse - scan.images())
