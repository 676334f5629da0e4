"""Motion that slides, cracks and falls apart."""

from functools import cache

import numpy as np
import pytest
from ellipses import Ellipses, grid, rms, turn
from scenes import simulated
from scipy import ndimage

import napari_flowct as fct

SHAPE = (96, 96)
TUBE = [((0, 0), (0.46, 0.46), 0.6), ((0, 0), (0.42, 0.42), -0.6)]
BLOCK = [
    ((0, 0), (0.2, 0.26), 1.0),
    ((0.07, -0.1), (0.05, 0.08), -0.6),
    ((-0.06, 0.1), (0.08, 0.04), -0.5),
]


def inside(simulation, time):
    """Matter, but for the pixel or two along a border."""
    labels = simulation.flow.bodies(time)
    pure = ndimage.minimum_filter(labels, 3) == ndimage.maximum_filter(labels, 3)
    return pure & (simulation.images([time])[0] > 0.3)


def miss(flow, simulation, time=1.5):
    errors = flow.displacement(time, time + 1) - simulation.flow.displacement(time, time + 1)
    return float(np.linalg.norm(errors, axis=0)[inside(simulation, time)].mean())


@cache
def found(*arguments, **options):
    simulation = simulated(*arguments, **options)
    return simulation, fct.estimate_flow(simulation.acquisition)


def together(*parts):
    """The scans of objects in closed form, added up, with noise."""
    angles = turn(80, 4)
    data = sum(part.scan(angles).data for part in parts)
    return fct.Acquisition(data + np.random.default_rng(0).normal(0, 0.3, data.shape), angles)


@pytest.mark.parametrize(
    ("motion", "options", "count"),
    [
        ("slip", {"speed": 2}, 2),
        ("crack", {"speed": 1.5, "timing": "speeding"}, 2),
        ("crack", {"speed": 1.5, "timing": "steps"}, 2),
        ("grains", {"speed": 1.5, "noise": 0.2}, 12),
    ],
)
def test_broken_matter_is_followed_body_by_body(motion, options, count):
    simulation, flow = found(
        "textured" if motion == "grains" else "porous", motion=motion, **options
    )
    smooth = fct.estimate_flow(simulation.acquisition, bodies=False)
    assert smooth.bodies(1.5).max() == 1
    assert miss(flow, simulation) < min(0.07, 0.6 * miss(smooth, simulation))
    for time in 0.5, 3.5:
        ours, true = (f.bodies(time)[inside(simulation, time)] for f in (flow, simulation.flow))
        shared = np.unique([ours, true], axis=1, return_counts=True)[1]
        assert np.sort(shared)[-count:].sum() > 0.95 * len(true)


@pytest.mark.parametrize("motion", ["vortex", "wave", "rotation"])
def test_smooth_motion_stays_one_body(motion):
    assert (found(motion=motion)[1].bodies(1.5) == 1).all()


def test_many_loose_beads_that_turn_together_are_one_body():
    middles = np.random.default_rng(0).uniform(-0.008, 0.008, (81, 2))
    middles += grid((9, 9)).reshape(2, -1).T / 13
    beads = [(middle, (0.026, 0.026), 1.0) for middle in middles]
    cloud = Ellipses(SHAPE, rates=[[0, 0.04], [-0.04, 0]], parts=beads)
    assert fct.estimate_flow(together(cloud)).report["bodies"] == 1


def test_one_bead_that_strays_is_told_from_those_that_follow_a_block():
    ring = 0.37 * np.exp(2j * np.pi * np.arange(10) / 10)
    *beads, stray = [((z.imag, z.real), (0.035, 0.035), 1.0) for z in ring]
    most = Ellipses(SHAPE, parts=[*BLOCK, *beads], drift=(0.8, 0.4))
    one = Ellipses(SHAPE, parts=[stray], drift=(0.2, -0.4))
    flow = fct.estimate_flow(together(most, one))
    assert flow.report["bodies"] == 2
    for part in most, one:
        error = flow.velocity(1.5) - part.flow.velocity(1.5)
        assert rms(error[:, part.image(1.5) > 0.2]) < 0.05


def test_two_slips_side_by_side_are_found_in_matter_that_also_stretches():
    rng = np.random.default_rng(5)
    matter = ndimage.gaussian_filter(rng.normal(size=(128, 128)), 1.4)
    y, x = points = np.indices(matter.shape, float)
    moves = np.stack([0 * x, 1.5 * (y > 45) + 1.5 * (y > 85) + x / 80])
    pair = np.array([ndimage.map_coordinates(matter, points + moves, mode="nearest"), matter])
    flow = fct.estimate_flow(fct.Images(pair + rng.normal(0, 0.15 * matter.std(), pair.shape)))
    assert flow.report["bodies"] == 3
    assert np.linalg.norm(flow.displacement(0.5, 1.5) - moves, axis=0)[8:-8, 8:-8].mean() < 0.05


def test_a_narrow_shear_zone_is_no_slip():
    assert found("textured", motion="shear", size=160, scans=3, views=120)[1].report["bodies"] == 1


def test_a_volume_slides_too():
    simulation, flow = found(motion="slip", speed=3, size=72, rows=12, scans=3, views=56, noise=0.2)
    assert flow.bodies(1.5).shape == (12, 72, 72)
    assert flow.report["bodies"] >= 2
    assert miss(flow, simulation) < 0.05


@pytest.mark.parametrize(
    "motion",
    [{"drift": (-2, 1)}, {"rates": [[0, 0.06], [-0.06, 0]]}],
    ids=["slides", "turns"],
)
def test_a_tube_rests_whatever_moves_inside_it(motion):
    block = Ellipses(SHAPE, parts=BLOCK, **motion)
    flow = fct.estimate_flow(together(block, Ellipses(SHAPE, parts=TUBE)))
    wall = abs(np.hypot(*grid(SHAPE)) - 0.44 * 96) < 2
    assert not flow.velocity(1.5)[:, wall].any()
    assert flow.static_mask()[wall].all()
    error = flow.velocity(1.5) - block.flow.velocity(1.5)
    assert rms(error[:, block.image(1.5) > 0.2]) < 0.03


def test_a_crack_is_a_jump_and_no_strain():
    simulation, flow = found("porous", motion="slip", speed=2)
    matter = simulation.images([3.5])[0] > 0.3
    assert fct.measure(flow, "equivalent-strain", times=[3.5])[0][matter].max() < 0.01
    points = [[38, 48], [60, 48]]
    np.testing.assert_allclose(
        *(fct.track(f, points, times=[3.5]) for f in (flow, simulation.flow)), atol=0.1
    )


def test_correction_respects_the_borders():
    simulation, flow = found("porous", motion="slip", speed=2)
    smooth = fct.estimate_flow(simulation.acquisition, bodies=False)
    near = ndimage.maximum_filter(simulation.flow.bodies(1.5), 7) > ndimage.minimum_filter(
        simulation.flow.bodies(1.5), 7
    )
    sharp, smeared = (
        rms((fct.correct(simulation.acquisition, f) - simulation.images())[1][near])
        for f in (flow, smooth)
    )
    assert sharp < smeared


@pytest.mark.parametrize("scan", [0, 3])
def test_given_bodies_keep_their_order_and_what_is_left_is_one_more(scan):
    simulation = simulated(motion="slip", speed=0.4)
    labels = np.zeros((4, *SHAPE), np.uint8)
    labels[scan] = 7 * (simulation.flow.bodies(scan + 0.5) == 2)
    flow = fct.estimate_flow(simulation.acquisition, bodies=labels if scan else labels[0])
    assert (flow.bodies(1.5)[[30, 70], 48] == [2, 1]).all()
    assert miss(flow, simulation) < 0.03


@pytest.mark.parametrize("given", [False, True])
def test_bodies_keep_their_labels_through_a_long_series(given):
    simulation = simulated(motion="slip", speed=1.2, scans=13, views=64, noise=0.3)
    flow = fct.estimate_flow(
        simulation.acquisition, bodies=simulation.flow.bodies(0.5) if given else None
    )
    assert flow.report["windows"] == 2
    first, last = (flow.bodies(time)[[30, 68], 48] for time in (0.5, 12.5))
    assert first[0] != first[1] and (first == last).all()
    assert max(miss(flow, simulation, time) for time in (0.5, 6.5, 11.5)) < 0.05
    assert np.isfinite(flow.uncertainty(6.5)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bodies": np.ones((5, 5))}, "one label per pixel"),
        ({"bodies": True}, "one label per pixel"),
        ({"bodies": np.full((32, 32), 0.5)}, "whole numbers"),
        ({"bodies": np.full((32, 32), np.nan)}, "whole numbers"),
        ({"bodies": np.zeros((32, 32))}, "no label"),
        ({"bodies": np.ones((32, 32)), "method": "horn-schunck"}, "knows no bodies"),
        ({"bodies": np.pad([[1]], (0, 31)), "binning": 2}, "too small"),
    ],
)
def test_bad_labels_are_refused(options, message):
    with pytest.raises(fct.InputError, match=message):
        fct.estimate_flow(fct.Acquisition(np.ones((40, 32)), turn(20, 2)), **options)
