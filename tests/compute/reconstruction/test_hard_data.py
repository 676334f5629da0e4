"""The correction on few views, real noise, and objects that break its assumptions."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile
from ellipses import Ellipses, grid, rms, turn
from scenes import simulated
from scipy import ndimage

import napari_flowct as fct

NO_FLOW = fct.Flow.steady(np.zeros((2, 96, 96)))


def error(simulation, **options):
    images = fct.correct(simulation.acquisition, simulation.flow, **options)
    return rms(images - simulation.images())


@pytest.mark.parametrize("order", ["interlaced", "golden", "random"])
def test_neighbors_fill_in_the_angles_that_a_scan_lacks(order):
    varied, same = (
        simulated(motion="shift", speed=0.5, scans=6, views=10, noise=0.2, order=o)
        for o in (order, "even")
    )
    assert error(varied) < 0.6 * min(error(varied, neighbors=0), error(same))


@pytest.mark.parametrize("geometry", [fct.ParallelBeam(), fct.FanBeam(150, 0)])
@pytest.mark.parametrize("order", ["even", "random"])
def test_eight_views_beat_the_frames_however_long_the_solver_runs(geometry, order):
    simulation = simulated("logo", motion="wave", views=8, order=order, geometry=geometry)
    frames = rms(fct.reconstruct(simulation.acquisition) - simulation.images())
    assert max(error(simulation), error(simulation, iterations=100)) < 0.5 * frames


def test_wide_change_far_fainter_than_the_noise_stays_in_its_scan():
    still, spot = simulated(motion="none", scans=5, noise=1.5), np.hypot(*grid((96, 96))) < 14
    shadow = fct.simulate(0.06 * spot, "none", scans=5, views=80).acquisition.data
    data = still.acquisition.data + shadow * (still.acquisition.times // 1 == 2)[:, None]
    levels = fct.correct(replace(still.acquisition, data=data), NO_FLOW)[:, 40:56, 40:56].mean(
        axis=(1, 2)
    )
    assert levels[2] - levels[[1, 3]].mean() == pytest.approx(0.06, rel=0.25)


def test_zingers_leave_no_streaks():
    simulation = simulated(motion="vortex")
    hits = np.random.default_rng(0).random(simulation.acquisition.data.shape) < 1e-3
    struck = replace(simulation.acquisition, data=simulation.acquisition.data - 40 * hits)
    assert rms(fct.correct(struck, simulation.flow) - simulation.images()) < 1.3 * error(simulation)


@pytest.mark.parametrize("inclusion", [-1.6, -2.5])
def test_negative_attenuation_is_kept_with_a_notice(inclusion):
    thing = Ellipses((96, 96), parts=[((0, 0), (0.4, 0.4), 1), ((0.1, 0), (0.1, 0.08), inclusion)])
    acquisition = thing.scan(turn(80, 2))
    assert acquisition.data.min() >= 0
    with pytest.warns(fct.Notice, match="negative"):
        images = fct.correct(acquisition, NO_FLOW)
    assert images[0, 55:60, 46:50].mean() == pytest.approx(1 + inclusion, rel=0.05)


def test_the_flow_of_negative_data_is_found():
    acquisition = simulated(motion="shift", size=64, scans=3).acquisition
    flow = fct.estimate_flow(replace(acquisition, data=-acquisition.data))
    assert flow.velocity(1.5)[:, 32, 32] == pytest.approx([1, 1], abs=0.03)


@pytest.mark.filterwarnings("ignore:The views of a scan cover only")
def test_the_dips_of_a_limited_arc_do_not_pass_for_negative_matter():
    acquisition = Ellipses((96, 96)).scan(turn(60, arc=1.5))
    assert fct.reconstruct(acquisition).min() < -0.2
    assert fct.correct(acquisition, NO_FLOW).min() >= 0


@pytest.mark.parametrize("radius", [0.52, 0.6, 0.75])
def test_an_object_wider_than_the_detector_gets_no_bright_rim(radius):
    thing = Ellipses((96, 96), parts=[((0, 0), (radius, radius), 1), ((0.1, 0), (0.1, 0.2), 0.5)])
    miss = fct.correct(thing.scan(turn(80, 2)), NO_FLOW)[0] - thing.image()
    assert miss[np.hypot(*grid((96, 96))) < 47].std() < 0.04


def test_a_full_turn_about_an_axis_near_the_edge_is_whole():
    thing = Ellipses((96, 96))
    acquisition = thing.scan(turn(160, arc=2 * np.pi), fct.ParallelBeam(12.3), views_per_scan=160)
    assert rms(fct.correct(acquisition, NO_FLOW)[0] - thing.image()) < 0.03


def test_a_stack_of_one_row_is_corrected_like_the_slice():
    flat = simulated(motion="vortex", size=64, scans=3).acquisition
    with fct.watch(on_notice=(notices := []).append):
        stack, plain = (fct.run(replace(flat, data=d)) for d in (flat.data[:, None], flat.data))
    assert not [notice for notice in notices if not notice.startswith("Compiling")]
    np.testing.assert_allclose(stack.flow.velocity(1)[1:, 0], plain.flow.velocity(1), atol=1e-4)
    np.testing.assert_allclose(stack.corrected[:, 0], plain.corrected, atol=1e-3)


@pytest.mark.parametrize("noise", [0.2, 1, 4])
@pytest.mark.parametrize("blur", [0, 0.8])
def test_one_scan_of_measured_texture_beats_the_best_fbp(measured, noise, blur):
    grains = tifffile.imread(measured / "magma/slice.tif")[250:762, 250:762].astype(float)
    grains *= (np.hypot(*grid(grains.shape)) < 230) / grains.max()
    simulation = fct.simulate(grains, "none", size=128, scans=1, views=150, noise=noise)
    data = ndimage.gaussian_filter(simulation.acquisition.data, (0, blur))
    acquisition, truth = replace(simulation.acquisition, data=data), simulation.images()
    frames = (fct.reconstruct(acquisition, filter=name) for name in ("ramp", "cosine", "hann"))
    best = min(rms(frame - truth) for frame in frames)
    assert rms(fct.correct(acquisition, simulation.flow) - truth) < best


def test_the_gel_from_18_views_predicts_the_others_far_better_than_fbp(measured):
    whole = fct.read(measured / "gel/data_72.nxs").select(scans=slice(5, 9))
    few = fct.Acquisition(
        whole.data[::4], whole.angles[::4], geometry=whole.geometry, views_per_scan=18
    )
    result, others = fct.run(few), np.arange(72) % 4 > 0
    views = fct.projector(whole, time=1.5)
    ours, plain = (
        rms(((views @ images[1].ravel()).reshape(72, -1) - whole.data[72:144])[others])
        for images in (result.corrected, result.frames)
    )
    assert ours < 0.6 * plain


def test_blank_images_come_with_a_notice():
    simulation = simulated(size=32, scans=2, views=24)
    with pytest.warns(fct.Notice, match="images are blank"):
        assert not fct.correct(simulation.acquisition, simulation.flow, smoothing=1e6).any()
