"""Refining block by block. The default binning sets in earlier, to keep the data small."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from grains import Grains
from scenes import simulated

import napari_flowct as fct
from napari_flowct.compute.estimation.checks.assembly import finished
from napari_flowct.compute.estimation.models.motion import Grid
from napari_flowct.compute.estimation.search import levels
from napari_flowct.compute.estimation.search.blocks import block_layout
from napari_flowct.compute.estimation.search.detail import useful_binning
from napari_flowct.compute.estimation.search.options import Options
from napari_flowct.compute.estimation.search.refinement import refined
from napari_flowct.compute.estimation.search.windows import join_flows
from napari_flowct.compute.motion.field import no_flow
from napari_flowct.compute.runtime.jobs import run_here

FINE = Grains((160, 160), 700, 1.1)
VOLUME = Grains((72, 48, 48), 250, 1.5, speed=1)


@cache
def fine_scans(count=3):
    return FINE.scan(count, 128, 2.0)


@pytest.fixture
def binned_by_4(monkeypatch):
    monkeypatch.setattr(levels, "_MOST_COLUMNS", 40)


def test_fine_texture_is_followed_as_if_it_had_never_been_binned(binned_by_4):
    flow, coarse, whole = (fct.estimate_flow(fine_scans(), binning=b) for b in (None, 4, 1))
    assert (flow.report["binning"], coarse.report["binning"]) == (1, 4)
    assert flow.report.keys() == whole.report.keys()
    assert FINE.error(flow, 1.5) < min(1.15 * FINE.error(whole, 1.5), 0.6 * FINE.error(coarse, 1.5))
    assert np.median(flow.uncertainty(1.5)) < np.median(coarse.uncertainty(1.5))


def test_a_flow_that_changes_in_time_is_refined_too(binned_by_4):
    grains = Grains((160, 160), 700, 1.1, pace=lambda t: np.cos(0.8 * t))
    acquisition = grains.scan(5, 128, 2.0)
    flow, coarse = (fct.estimate_flow(acquisition, binning=binning) for binning in (None, 4))
    fine, rough = (sum(grains.error(f, t) for t in (1, 2, 3, 4)) for f in (flow, coarse))
    assert fine < 0.7 * rough


def test_a_stack_of_one_row_and_a_static_mask_survive_refining(binned_by_4):
    stack = replace(fine_scans(), data=fine_scans().data[:, None])
    corner = np.add.outer(np.arange(160), np.arange(160)) < 30
    flow = fct.estimate_flow(stack, static=corner)
    assert flow.report["binning"] == 1
    np.testing.assert_array_equal(flow.static_mask()[0], corner)
    np.testing.assert_allclose(
        flow.velocity(1)[1:, 0],
        fct.estimate_flow(fine_scans(), static=corner).velocity(1),
        atol=0.01,
    )


@pytest.mark.parametrize("speed", [0, 0.15])
def test_what_seems_to_rest_when_binned_is_judged_by_its_fine_texture(binned_by_4, speed):
    grains = Grains((160, 160), 4000, 0.8, speed=speed)
    acquisition = grains.scan(3, 128, 1.0)
    assert grains.error(fct.estimate_flow(acquisition, binning=4), 1.5) >= 0.5 * speed
    flow = fct.estimate_flow(acquisition)
    assert flow.report["binning"] == 1
    assert grains.error(flow, 1.5) <= 0.25 * speed


def test_bare_edges_are_not_worth_a_finer_binning():
    scene = simulated("logo", motion="rotation", size=256, scans=2, views=180, noise=2)
    assert useful_binning(scene.acquisition, scene.flow, 2, "brightness") == 2


def test_noise_is_not_taken_for_texture():
    blurry = Grains((160, 160), 60, 6.0, speed=0)
    assert useful_binning(blurry.scan(2, 128, 5.0), no_flow((160, 160)), 4, "brightness") == 4


@pytest.fixture(scope="module")
def volume():
    acquisition = VOLUME.scan(3, 48, 0.5)
    return acquisition, levels.first_estimate(acquisition, 2, Options())


def test_slabs_give_the_flow_of_the_whole_volume(volume):
    acquisition, coarse = volume
    room = 25e6
    level = levels.level_at(acquisition, 1)
    assert len(block_layout(level, coarse.motion.flow, 3, 0, room).slabs) > 3
    estimate = refined(acquisition, coarse, Options(), room, run_here)
    flow = finished(estimate, Options(), acquisition.image_shape)
    whole = VOLUME.error(fct.estimate_flow(acquisition), 1.5)
    assert VOLUME.error(flow, 1.5) < 1.1 * whole < VOLUME.error(coarse.motion.flow, 1.5)


def test_a_flow_that_cannot_be_refined_is_kept_with_a_notice(volume):
    acquisition, coarse = volume
    with pytest.warns(fct.Notice, match="at binning 2 and not at 1.*memory budget"):
        assert refined(acquisition, coarse, Options(), 1e6, run_here) is coarse


class Band(Grains):
    """Two halves slide past each other, with a band of about 6 pixels between them."""

    def velocity(self, points, t):
        along = np.tanh((0.8 * points[1] + 0.6 * points[2]) / 3)
        return np.array([0 * along, -0.6 * along, 0.8 * along])


@pytest.fixture
def coarse_grid(monkeypatch):
    monkeypatch.setitem(levels._SPANS, 2, 10)


def test_the_grid_is_halved_for_a_shear_band_and_not_for_smooth_motion(coarse_grid):
    band = Band((160, 160), 700, 1.1)
    scans = band.scan(3, 128, 2.0)
    flow, kept = (fct.estimate_flow(scans, bodies=False, spacing=given) for given in (None, 16))
    assert (flow.report["spacing"], kept.report["spacing"]) == (4, 16)
    assert band.error(flow, 1.5) < 0.6 * band.error(kept, 1.5)
    assert fct.estimate_flow(fine_scans(), bodies=False).report["spacing"] == 16


def test_a_band_that_the_budget_cannot_resolve_gets_a_notice(coarse_grid):
    scans, options = Band((160, 160), 700, 1.1).scan(3, 128, 2.0), Options(bodies=False)
    coarse = levels.first_estimate(scans, 1, options)
    with pytest.warns(fct.Notice, match="spacing of 16 pixels.*look wider"):
        assert refined(scans, coarse, options, 5e6, run_here) is coarse


def test_windows_whose_grids_differ_are_joined_without_blurring():
    grids = [Grid((64, 64), spacing) for spacing in (8, 6)]
    points = [np.array(np.meshgrid(*grid.axes, indexing="ij")) for grid in grids]
    flows = [g.flow(np.sin(p / 9)[None], np.zeros(1)) for g, p in zip(grids, points, strict=True)]
    sure = np.tri(16, dtype=np.float32), np.zeros((32, 32), np.float32)
    flows = [replace(flow, confidence=own) for flow, own in zip(flows, sure, strict=True)]
    joined = join_flows(flows, [slice(0, 8), slice(5, 13)], False)
    np.testing.assert_array_equal(joined.confidence[::2, ::2], sure[0])
    np.testing.assert_allclose(joined.velocity(1), flows[0].velocity(1), atol=0.01)


@pytest.mark.parametrize(("scans", "rows"), [(2, 64), (3, 32)])
def test_aliasing_of_binned_views_is_not_taken_for_a_speed_that_wobbles(scans, rows):
    scene = simulated(motion="vortex", size=128, rows=rows, scans=scans, views=128, noise=1)
    assert fct.estimate_flow(scene.acquisition, binning=2).report["motion"] == "steady"


def test_aliasing_in_a_large_volume_is_not_taken_for_a_second_term():
    slab = simulated(motion="vortex", size=192, rows=16, scans=2, views=192, noise=0.3).acquisition
    rows = np.abs((np.arange(192) + 15) % 30 - 15)
    tall = fct.Acquisition(np.asarray(slab.data)[:, rows], slab.angles)
    assert fct.estimate_flow(tall, binning=4).report["modes"] == 1
