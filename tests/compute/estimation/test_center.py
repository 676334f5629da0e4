import numpy as np
import pytest
from discs import projections, sinogram

from napari_flowct import Acquisition, ConeBeam, FanBeam, Notice, find_center
from napari_flowct.compute.estimation.alignment.center import center_previews
from napari_flowct.compute.runtime.lazy import from_fetch


def turns(count, views=120):
    return np.arange(round(count * views)) * 2 * np.pi / views


@pytest.mark.parametrize("count", [0.5, 1])
def test_a_centered_disc_on_64_columns_is_at_the_half_pixel(count):
    data = sinogram(turns(count), discs=[(0, 0, 0.3, 1)])
    assert find_center(Acquisition(data, turns(count))) == 31.5


@pytest.mark.parametrize(("scale", "pixels"), [(1, 0.35), (2.5, 1)], ids=["narrow", "wide"])
@pytest.mark.parametrize(
    ("angles", "options"),
    [
        pytest.param(turns(0.5, 240), {}, id="half turn"),
        pytest.param(-turns(0.5, 240), {}, id="falling"),
        pytest.param(np.linspace(0, np.pi, 91), {}, id="end view"),
        pytest.param(turns(0.625), {}, id="225 degrees"),
        pytest.param(turns(1), {}, id="full turn"),
        pytest.param(turns(3, 41), {}, id="sparse, no true opposites"),
        pytest.param(np.tile(turns(0.5, 240), 3), {}, id="restarted"),
        pytest.param(np.arange(200) * 1.9416 % np.pi, {"views_per_scan": 100}, id="golden"),
        pytest.param(turns(1), {"geometry": FanBeam(220, 0)}, id="fan"),
        pytest.param(turns(0.62), {"geometry": FanBeam(220, 0)}, id="short fan"),
    ],
)
def test_an_axis_far_from_the_middle_is_found(angles, options, scale, pixels):
    source = 220 if "geometry" in options else np.inf
    data = sinogram(angles, 128, center=83.3, source=source, scale=scale)
    data += np.random.default_rng(0).normal(0, 0.01, data.shape)
    assert find_center(Acquisition(data, angles, **options)) == pytest.approx(83.3, abs=pixels)


@pytest.mark.parametrize(
    "angles", [turns(1), turns(2), np.tile(turns(0.5), 4)], ids=["one turn", "two", "restarted"]
)
def test_a_moving_object_does_not_pull_the_axis(angles):
    scans = np.arange(len(angles)) / 60 - 1
    data = sinogram(angles, 128, center=43.5, scale=0.8, shift=(3 * scans, 4 * scans))
    assert find_center(Acquisition(data, angles)) == pytest.approx(43.5, abs=0.3)


def test_a_sparse_half_turn_gives_a_center_with_a_caution():
    acquisition = Acquisition(sinogram(turns(0.5, 48), 128, center=70), turns(0.5, 48))
    with pytest.warns(Notice, match="may be off"):
        assert find_center(acquisition) == pytest.approx(70, abs=1)


def test_an_axis_near_the_edge_of_the_detector_is_found():
    data = sinogram(turns(1), 128, center=15.2, scale=2)
    assert find_center(Acquisition(data, turns(1))) == pytest.approx(15.2, abs=0.3)


def test_a_long_cone_beam_series_is_judged_from_a_few_rows_and_scans():
    turn = projections(turns(1, 60), rows=40, center=35.2, source=150)
    sizes = []

    def fetch(box):
        block = turn[np.arange(6000)[box[0]] % 60, *box[1:]]
        sizes.append(block.size)
        return block

    data = from_fetch(fetch, (6000, 40, 64), np.float32)
    acquisition = Acquisition(data, turns(100, 60), geometry=ConeBeam(150, 0))
    assert find_center(acquisition) == pytest.approx(35.2, abs=0.2)
    assert sum(sizes) < data.size / 100


@pytest.mark.parametrize(
    ("angles", "data"),
    [
        (turns(1 / 6), sinogram(turns(1 / 6))),
        (turns(1), np.zeros((120, 64))),
        (turns(1), np.random.default_rng(0).random((120, 64))),
    ],
    ids=["limited arc", "blank", "noise"],
)
def test_data_that_cannot_tell_give_the_middle_and_say_so(angles, data):
    with pytest.warns(Notice, match="could not be found"):
        assert find_center(Acquisition(data, angles)) == 31.5


def test_the_preview_at_the_true_center_has_the_fewest_artifacts():
    acquisition = Acquisition(projections(turns(0.5), center=35), turns(0.5))
    previews = center_previews(acquisition, [31, 35, 39])
    assert previews.shape == (3, 64, 64)
    assert np.abs(previews).sum(axis=(1, 2)).argmin() == 1


@pytest.mark.parametrize(
    "angles",
    [np.tile(turns(0.5), 4), turns(2), turns(4)[::2]],
    ids=["restarted", "half turns", "sparse"],
)
@pytest.mark.parametrize("steps", [(0, 3, 6, 9), (0, 0, 5, 5), (4, -2, 1, 1)])
def test_load_steps_do_not_pull_the_axis(angles, steps):
    moved = np.repeat(steps, 60) - 3
    data = sinogram(angles, 128, center=60.5, scale=0.8, shift=(moved, -moved / 2))
    center = find_center(Acquisition(data, angles, views_per_scan=60))
    assert center == pytest.approx(60.5, abs=0.3)
