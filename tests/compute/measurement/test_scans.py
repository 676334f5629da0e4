import warnings

import numpy as np
import pytest
from discs import sinogram
from hypothesis import given
from hypothesis import strategies as st

from napari_flowct import Acquisition, FanBeam, InputError, Notice, reconstruct

HALF = np.arange(180.0)
GOLDEN = 180 / ((1 + 5**0.5) / 2)


def acquire(degrees, **options):
    return Acquisition(np.zeros((len(degrees), 8)), np.deg2rad(degrees), **options)


def counts(acquisition):
    return [scan.stop - scan.start for scan in acquisition.scans]


@pytest.mark.filterwarnings("error::napari_flowct.compute.runtime.errors.Notice")
@pytest.mark.parametrize(
    ("degrees", "expected"),
    [
        pytest.param(np.arange(181), [181], id="end view included"),
        pytest.param(np.arange(901), [180] * 5, id="many scans and an end view"),
        pytest.param((350 + 5 * np.arange(108)) % 360, [36] * 3, id="wrapped"),
        pytest.param(np.tile(HALF, 3), [180] * 3, id="restarted"),
        pytest.param(np.tile(np.arange(181), 3), [181] * 3, id="restarted with end views"),
        pytest.param(np.tile(np.arange(361), 2), [180, 181] * 2, id="restarted full turns"),
        pytest.param(np.tile(np.arange(225), 3), [225] * 3, id="restarted long arcs"),
        pytest.param(np.tile(np.arange(60), 3), [60] * 3, id="restarted limited arcs"),
        pytest.param(-np.arange(360), [180] * 2, id="falling"),
        pytest.param(np.r_[0:181, 180:-1:-1, 0:181], [181] * 3, id="back and forth"),
        pytest.param(np.r_[0:180, 180:0:-1, 0:180], [181, 180, 179], id="turning at one view"),
        pytest.param(np.r_[0:60, 59:-1:-1], [60, 60], id="back and forth on a limited arc"),
        pytest.param(np.r_[0:180, 250:430], [180] * 2, id="turning on during a pause"),
        pytest.param(np.r_[0:60, 90:360], [150, 180], id="missing wedge"),
        pytest.param(np.repeat(np.arange(0, 360, 2), 3), [270] * 2, id="three exposures a view"),
        pytest.param(np.r_[0:181, 90, 0], [183], id="alignment views last"),
        pytest.param(np.r_[90, 0:360], [181, 180], id="alignment view first"),
        pytest.param(np.arange(225), [225], id="225 degrees"),
        pytest.param(np.arange(270), [270], id="270 degrees"),
        pytest.param(np.arange(60), [60], id="limited arc"),
        pytest.param(9 * np.arange(80), [20] * 4, id="sparse"),
    ],
)
def test_views_divide_into_scans(degrees, expected):
    assert counts(acquire(degrees)) == expected


@pytest.mark.parametrize(
    ("degrees", "views_per_scan"),
    [
        pytest.param(np.arange(181), None, id="end view included"),
        pytest.param(np.arange(900), None, id="every second scan from behind"),
        pytest.param(np.arange(350, 710) % 360, None, id="wrapped"),
        pytest.param(16740 + HALF, None, id="large"),
        pytest.param(np.tile(HALF, 2), None, id="restarted"),
        pytest.param(-HALF, None, id="falling"),
        pytest.param(np.r_[0:181, 180:-1:-1], None, id="back and forth"),
        pytest.param(np.r_[0:180:2, 1:180:2], 180, id="interlaced"),
        pytest.param(GOLDEN * np.arange(466) % 180, 233, id="golden"),
    ],
)
def test_every_order_of_views_gives_the_same_images(degrees, views_per_scan):
    def frames(angles, **options):
        return reconstruct(Acquisition(sinogram(angles), angles, **options))

    clean = frames(np.deg2rad(HALF))[0]
    for frame in frames(np.deg2rad(degrees), views_per_scan=views_per_scan):
        assert np.linalg.norm(frame - clean) < 0.02 * np.linalg.norm(clean)


def test_a_fan_beam_scan_is_a_full_turn():
    assert counts(acquire(8 * np.arange(360), geometry=FanBeam(100, 50))) == [45] * 8


def test_a_step_that_does_not_divide_the_turn_does_not_add_up():
    acquisition = acquire(0.7 * np.arange(1800))
    assert acquisition.n_scans == 7
    assert set(counts(acquisition)) == {257, 258}


def test_a_short_remainder_is_reported_and_belongs_to_no_scan():
    with pytest.warns(Notice, match="last 40 views"):
        assert counts(acquire(np.arange(400))) == [180, 180]


@pytest.mark.parametrize(
    "degrees",
    [GOLDEN * np.arange(120) % 180, GOLDEN * np.arange(120), 137.5 * np.arange(120) % 360],
)
def test_golden_angle_views_keep_their_order_and_the_user_divides_them(degrees):
    with pytest.warns(Notice, match="views_per_scan"):
        assert counts(acquire(degrees)) == [120]
    acquisition = acquire(degrees, views_per_scan=30)
    assert counts(acquisition) == [30] * 4
    np.testing.assert_array_equal(acquisition.angles, np.deg2rad(degrees))


@given(
    views=st.integers(12, 400),
    n_scans=st.integers(1, 6),
    start=st.floats(-2e4, 2e4),
    sign=st.sampled_from([1, -1]),
    style=st.sampled_from(["continuous", "wrapped", "restarted", "back and forth"]),
    jitter=st.sampled_from([0, 0.05]),
)
def test_whole_scans_are_found_however_the_stage_counts(views, n_scans, start, sign, style, jitter):
    one = np.arange(views)
    steps = {
        "restarted": np.tile(one, n_scans),
        "back and forth": np.concatenate([one[:: (-1) ** k] for k in range(n_scans)]),
    }.get(style, np.arange(views * n_scans))
    steps = steps + np.random.default_rng(views).uniform(-jitter, jitter, len(steps))
    degrees = start + sign * steps * 180 / views
    assert counts(acquire(degrees % 360 if style == "wrapped" else degrees)) == [views] * n_scans


@given(st.lists(st.floats(0, 360), min_size=2, max_size=200).filter(lambda a: np.ptp(a) > 1e-6))
def test_any_angles_give_scans_that_follow_each_other_in_time(degrees):
    with warnings.catch_warnings(action="ignore", category=Notice):
        acquisition = acquire(degrees)
    assert [scan.start for scan in acquisition.scans] == [0, *np.cumsum(counts(acquisition))[:-1]]
    assert min(counts(acquisition)) >= 2
    assert (np.diff(acquisition.times) > 0).all()
    for k, scan in enumerate(acquisition.scans):
        assert (np.floor(acquisition.times[scan]) == k).all()


@pytest.mark.parametrize(
    "degrees",
    [
        HALF,
        np.tile(HALF, 3),
        np.arange(60),
        np.linspace(0, 180, 181, endpoint=False),
        0.1 * np.arange(1800),
        np.linspace(-90, 90, 901),
        0.7 * np.arange(1800),
        9 * np.arange(20),
        GOLDEN * np.arange(50) % 180,
    ],
)
def test_degrees_given_as_radians_are_refused_by_name(degrees):
    with pytest.raises(InputError, match=r"degrees.*radians"):
        Acquisition(np.zeros((len(degrees), 8)), degrees)


def test_large_angles_with_small_steps_are_radians():
    angles = np.linspace(292.18, 295.31, 360)
    assert counts(Acquisition(np.zeros((360, 8)), angles)) == [360]


@pytest.mark.parametrize("angles", [None, [0, np.nan, 1], [0, 0, 0], ["a", "b", "c"]])
def test_missing_angles_say_how_to_give_them(angles):
    with pytest.raises(InputError, match="one angle per view"):
        Acquisition(np.zeros((3, 8)), angles)


def test_a_wrong_count_of_angles_names_both_numbers():
    with pytest.raises(InputError, match="111 angles for 91 views"):
        Acquisition(np.zeros((91, 8)), np.linspace(0, 3, 111))


@pytest.mark.parametrize("value", [0, 1, -5, 2.5, 181, [90, 91], [], "90", True])
def test_impossible_views_per_scan_are_refused(value):
    with pytest.raises(InputError, match="views_per_scan"):
        acquire(HALF, views_per_scan=value)


def test_timestamps_space_the_views_and_pauses_between_scans_vanish():
    seconds = np.array([0, 1, 2, 6.0])
    acquisition = acquire(45 * np.arange(8), views_per_scan=4, timestamps=[*seconds, *60 + seconds])
    np.testing.assert_allclose(acquisition.times, [*seconds / 8, *1 + seconds / 8])
    assert acquisition.seconds_per_scan == 60


def test_a_coarse_clock_still_gives_every_view_its_own_time():
    acquisition = acquire(np.arange(360), timestamps=np.arange(360) // 10)
    np.testing.assert_allclose(acquisition.times, np.arange(360) / 180)


@pytest.mark.parametrize("timestamps", [-HALF, HALF[:5], 0 * HALF, HALF * np.nan])
def test_impossible_timestamps_are_refused(timestamps):
    with pytest.raises(InputError, match="timestamps"):
        acquire(HALF, timestamps=timestamps)
