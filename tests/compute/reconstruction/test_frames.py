import gc
import tracemalloc

import numpy as np
import pytest
from ellipses import Ellipses, grid, rms, turn

import napari_flowct as fct
from napari_flowct.compute.reconstruction.fbp import FILTERS

THING = Ellipses((64, 64))
GOLDEN = np.arange(120) * np.pi * 0.618034 % np.pi


def degrees(arc):
    return np.deg2rad(np.arange(arc))


@pytest.mark.parametrize(
    ("angles", "geometry"),
    [
        (degrees(180), fct.ParallelBeam()),
        (degrees(181), fct.ParallelBeam(35.4)),
        (-degrees(225), fct.ParallelBeam()),
        (degrees(270), fct.ParallelBeam()),
        (degrees(360), fct.ParallelBeam(9.5)),
        (GOLDEN, fct.ParallelBeam()),
        (degrees(360), fct.FanBeam(90, 0, 29.8)),
        (degrees(360), fct.FanBeam(90, 0, 52.0)),
        (degrees(225), fct.FanBeam(90, 0)),
        (1 - degrees(290), fct.FanBeam(90, 0)),
    ],
)
def test_fbp_has_the_right_gray_values_for_any_arc(angles, geometry):
    image = fct.reconstruct(THING.scan(angles, geometry, views_per_scan=len(angles)))[0]
    truth = THING.image()
    assert rms(image - truth) < 0.045
    assert image[truth == 1].mean() == pytest.approx(1, abs=0.01)


def test_fdk_reconstructs_a_cone_beam_volume():
    thing = Ellipses((28, 40, 40))
    acquisition = thing.scan(turn(90, arc=2 * np.pi), fct.ConeBeam(120, 0, 20.4))
    image, truth = fct.reconstruct(acquisition)[0], thing.image()
    assert rms(image - truth) < 0.045
    assert np.median(image[truth == 1]) == pytest.approx(1, abs=0.02)


def test_values_are_per_unit_of_length():
    data = THING.scan(turn(90, arc=2 * np.pi), fct.FanBeam(100, 0)).data
    geometry = fct.FanBeam(20, 40, pixel_size=0.6)  # 0.2 at the axis
    image = fct.reconstruct(fct.Acquisition(data * 0.2, turn(90, arc=2 * np.pi), geometry=geometry))
    assert image[0][THING.image() == 1].mean() == pytest.approx(1, abs=0.01)


def test_later_filters_leave_less_noise():
    noise = np.random.default_rng(0).normal(size=(60, 48))
    levels = [fct.reconstruct(fct.Acquisition(noise, turn(60)), filter=f).std() for f in FILTERS]
    assert levels == sorted(levels, reverse=True)


def test_a_frame_at_any_time_shows_the_object_then():
    thing = Ellipses((64, 64), drift=(0, 2))
    times = [0.5, 1.0, 2.25]
    frames = fct.reconstruct(thing.scan(turn(60, 3)), times=times)
    for frame, time in zip(frames, times, strict=True):
        misses = {shift: rms(frame - thing.image(time + shift)) for shift in (-0.75, 0, 0.75)}
        assert min(misses, key=misses.get) == 0


def test_a_limited_arc_gives_a_result_and_a_notice():
    with pytest.warns(fct.Notice, match="only 60 degrees"):
        image = fct.reconstruct(THING.scan(degrees(60)))
    assert np.corrcoef(image.ravel(), THING.image().ravel())[0, 1] > 0.5


@pytest.mark.parametrize("corrected", [False, True])
def test_an_object_wider_than_the_detector_has_no_bright_rim(corrected):
    wide = Ellipses((64, 64), parts=[((0, 0), (0.7, 0.7), 1.0)])
    acquisition = wide.scan(turn(90, 2))
    image = (fct.correct(acquisition, wide.flow) if corrected else fct.reconstruct(acquisition))[0]
    radius = np.hypot(*grid(wide.shape))
    assert image[abs(radius - 30) < 1.5].mean() < 1.15 * image[radius < 10].mean()


def test_memory_stays_flat_over_many_reconstructions():
    acquisition = Ellipses((24, 24)).scan(turn(16))
    fct.reconstruct(acquisition)
    tracemalloc.start()
    held = []
    for _ in range(2):
        for _ in range(250):
            fct.reconstruct(acquisition)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 100_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "art"}, "Choose one of: fbp"),
        ({"filter": "sharp"}, "Choose one of: ramp"),
        ({"times": [3]}, "from 0 to 1"),
        ({"times": "soon"}, "from 0 to 1"),
        ({"iterations": 0}, "from 1 to"),
    ],
)
def test_bad_settings_name_the_remedy(options, message):
    with pytest.raises(fct.InputError, match=message):
        fct.reconstruct(THING.scan(turn(8)), **options)


def test_data_that_are_not_finite_are_refused():
    data = np.ones((8, 16))
    data[3, 4] = np.nan
    with pytest.raises(fct.InputError, match="not finite"):
        fct.reconstruct(fct.Acquisition(data, turn(8)))


@pytest.mark.parametrize("radius", [45, 46.5, 47, 47.6, 48])
def test_an_object_that_just_fits_keeps_its_gray_up_to_its_rim(radius):
    u = (np.arange(96 * 8) - 383.5) / 8
    view = 2 * np.sqrt(np.maximum(radius**2 - u**2, 0)).reshape(96, 8).mean(axis=1)
    image = fct.reconstruct(fct.Acquisition(np.tile(view, (120, 1)), np.arange(120) * np.pi / 120))
    distance = np.hypot(*(np.indices((96, 96)) - 47.5))
    assert image[0][abs(distance - radius + 4) < 1.5].mean() == pytest.approx(1, abs=0.015)
