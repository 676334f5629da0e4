import os

import numpy as np
import pytest
import tifffile
from discs import projections

from napari_flowct import InputError, Notice, read, watch
from napari_flowct.io.formats.image_folder import images_in, is_image, open_files
from napari_flowct.io.reading import is_scan, open_scan


def save(folder, pattern, images, first=1):
    folder.mkdir(exist_ok=True, parents=True)
    for k, image in enumerate(images, first):
        tifffile.imwrite(folder / pattern.format(k), image)
    return folder


def opened(folder):
    """The raw scan, and its notices in one text."""
    notices = []
    with watch(on_notice=notices.append):
        return open_scan(folder), " ".join(notices)


@pytest.fixture
def steps():
    """Noisy counts `(scan, view, row, column)` of three half turns, with steps between them."""
    angles = np.deg2rad(9.0 * np.arange(20))
    integrals = np.stack([projections(angles, shift=(k, 0)) for k in range(3)])
    return np.random.default_rng(0).poisson(9000 * np.exp(-integrals)).astype("u2")


def beam(count, level=9000):
    return np.random.default_rng(count).poisson(level, (count, 6, 64)).astype("u2")


def holds(raw, steps):
    np.testing.assert_array_equal(np.asarray(raw.data), np.concatenate(list(steps)))


def test_a_folder_is_read_in_numeric_order_and_stray_files_are_sorted_out(tmp_path, scan, same):
    save(tmp_path, "p_{}.tif", scan.counts)
    save(tmp_path, "Flat{:03}.tif", [scan.flat - 1, scan.flat + 1])
    save(tmp_path / "darks", "img_{}.tif", [scan.dark])
    save(tmp_path, "s_180deg.tif", scan.counts[:1])
    for name in "Thumbs.db", "._p_1.tif":
        (tmp_path / name).write_bytes(b"\0\5\x16\7")
    np.savetxt(tmp_path / "angles.txt", scan.degrees)
    assert is_scan(tmp_path)
    acquisition = read(tmp_path)
    same(acquisition)
    assert "Skipped 1 other TIFF file(s): s_180deg.tif." in acquisition.notes


@pytest.mark.parametrize(
    "names",
    [
        [f"s_{k}.tif" for k in range(8, 48)],
        [f"dark_chocolate_{k:04}.tif" for k in range(40)],
        [f"scan{k // 20}_view{k % 20}.tif" for k in range(40)],
        [f"p{k}_{9 * k - 90:.1f}deg.tif" for k in range(40)],
        [f"p_{4.5 * k - 90:g}.tif" for k in range(40)],
    ],
)
@pytest.mark.filterwarnings("error::napari_flowct.compute.runtime.errors.Notice")
def test_other_names_keep_the_order_taken(tmp_path, scan, same, names):
    for name, view in zip(names, scan.integrals, strict=True):
        tifffile.imwrite(tmp_path / name, view)
    same(read(tmp_path, angles=scan.angles))


def test_a_gap_in_the_numbers_is_reported(tmp_path, scan):
    (save(tmp_path, "p_{}.tif", scan.counts) / "p_10.tif").unlink()
    with pytest.warns(Notice, match=r"between p_9\.tif and p_11\.tif"):
        assert len(open_scan(tmp_path).data) == 39


@pytest.mark.parametrize("names", [("flat_before", "flat_after"), ("flat_0", "flat_41")])
def test_flats_are_placed_in_time_by_their_names(tmp_path, scan, names):
    save(tmp_path, "p_{}.tif", scan.counts)
    for name in names:
        tifffile.imwrite(tmp_path / f"{name}.tif", scan.flat)
    assert sorted(open_scan(tmp_path).flat_positions) == [0, 40]


def test_a_folder_for_each_scan(tmp_path, scan, same):
    save(tmp_path / "step_9", "p_{}.tif", scan.counts[:20])
    save(tmp_path / "step_10", "p_{}.tif", scan.counts[20:])
    save(tmp_path, "dark.tif", [scan.dark])
    acquisition = read(
        tmp_path, step_degrees=9, flat=save(tmp_path / "flats", "{}.tif", [scan.flat])
    )
    same(acquisition)
    assert acquisition.n_scans == 2


def test_many_flats_above_the_folder_of_views_are_not_the_views(tmp_path, scan, same):
    save(tmp_path / "projections", "{}.tif", scan.counts - scan.dark)
    save(tmp_path, "open_beam_{}.tif", [scan.flat - scan.dark] * 50)
    same(read(tmp_path, angles=scan.angles))


def test_a_folder_whose_files_are_not_views_asks_for_the_axes(tmp_path, scan, same):
    save(tmp_path, "slice_{}.tif", scan.integrals.swapaxes(0, 1))
    with pytest.raises(InputError, match=r"40 angles for 6 views.*Set axes"):
        read(tmp_path, angles=scan.angles)
    same(read(tmp_path, angles=scan.angles, axes="row,view,column"))


def test_an_ome_image_in_several_files_is_read_once_and_whole(tmp_path, scan, same):
    parts = "".join(
        f'<TiffData FirstZ="{20 * k}" PlaneCount="20"><UUID FileName="p_{k}.ome.tif">urn:uuid:{k}'
        "</UUID></TiffData>"
        for k in (0, 1)
    )
    for k in 0, 1:
        xml = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{k}"><Image><Pixels DimensionOrder="XYZCT" '
            f'Type="float" SizeX="64" SizeY="6" SizeZ="40" SizeC="1" SizeT="1">{parts}</Pixels>'
            "</Image></OME>"
        )
        views = scan.integrals[20 * k : 20 * k + 20]
        tifffile.imwrite(tmp_path / f"p_{k}.ome.tif", views, description=xml, metadata=None)
    same(read(tmp_path, angles=scan.angles))
    (tmp_path / "p_1.ome.tif").unlink()
    with pytest.raises(InputError, match=r"missing.*p_1\.ome\.tif"):
        read(tmp_path, angles=scan.angles)


def test_files_called_sinograms_are_rows(tmp_path, scan, same):
    same(read(save(tmp_path, "sino_{}.tif", scan.integrals.swapaxes(0, 1)), angles=scan.angles))


def test_a_name_that_only_begins_like_sinogram_is_a_view(tmp_path, scan, same):
    same(read(save(tmp_path, "sinoatrial_{}.tif", scan.integrals), step_degrees=9))


def test_a_wrong_list_in_the_folder_is_blamed_and_can_be_replaced(tmp_path, scan, same):
    save(tmp_path, "p_{}.tif", scan.integrals)
    np.savetxt(tmp_path / "angles.txt", 9 * np.arange(50))
    with pytest.raises(InputError, match="comes with 50 angles for 40 views"):
        read(tmp_path)
    same(acquisition := read(tmp_path, step_degrees=9))
    assert any("replaced" in note for note in acquisition.notes)


def test_two_series_in_one_folder_are_refused(tmp_path, scan):
    save(tmp_path, "wet_{}.tif", scan.counts[:10])
    save(tmp_path, "dry_{}.tif", scan.counts[:10])
    with pytest.raises(InputError, match="more than one series"):
        open_scan(tmp_path)


def test_a_bad_file_among_the_views_is_named(tmp_path, scan):
    save(tmp_path, "p_{}.tif", scan.integrals)
    save(tmp_path, "p_7.tif", [np.zeros((3, 3))])
    with pytest.raises(InputError, match=r"p_7\.tif has shape"):
        read(tmp_path, angles=scan.angles)


@pytest.mark.parametrize(
    ("folders", "odd"),
    [
        (["scan_0_ref", "scan_1", "scan_2"], "scan_0_ref"),
        (["ref", "load_50N", "load_100N"], "ref"),
        (["scan_1", "scan_2_cracked", "scan_3"], "scan_2_cracked"),
        (["step1", "step2", "final"], "final"),
        (["dry_0", "wet_1", "wet_2"], "dry_0"),
        (["s0_intact", "s1_bent", "s2_broken"], "s[012]_"),
        (["before", "loaded", "after"], "before|after"),
        (["Reference/Tomo", "T1/Tomo", "T2/Tomo"], "Reference"),
    ],
)
def test_a_scan_named_unlike_the_rest_takes_its_place(tmp_path, steps, folders, odd):
    for name, views in reversed(list(zip(folders, steps, strict=True))):
        save(tmp_path / name, "p_{}.tif", views)
    save(tmp_path / "refs", "p_{}.tif", beam(20))
    with pytest.warns(Notice, match=rf"({odd}).* is named (un)?like"):
        raw = open_scan(tmp_path)
    holds(raw, steps)
    assert (raw.views_per_scan, len(raw.flats)) == ((20, 20, 20), 20)


def test_a_scan_whose_name_tells_nothing_is_placed_by_its_date(tmp_path, steps):
    for name, views in zip(["unloaded", "load_1", "load_2"], steps, strict=True):
        save(tmp_path / name, "p_{}.tif", views)
    os.utime(tmp_path / "unloaded/p_1.tif", (0, 0))
    raw, notices = opened(tmp_path)
    holds(raw, steps)
    assert "unloaded/p_1.tif is named unlike the rest, and is taken to begin scan 1 of 3" in notices


@pytest.mark.parametrize("are_stacks", [False, True])
def test_a_reference_scan_among_the_files_is_a_scan(tmp_path, steps, are_stacks):
    for name, views in zip(["scan_0_ref", "scan_1", "scan_2"], steps, strict=True):
        if are_stacks:
            tifffile.imwrite(tmp_path / f"{name}.tif", views)
        else:
            save(tmp_path, name + "_{}.tif", views)
    raw, notices = opened(tmp_path)
    holds(raw, steps)
    assert raw.flats is None and "scan_0_ref" in notices


def test_a_reference_scan_in_a_brighter_beam_is_a_scan(tmp_path, steps):
    steps[0] = 1.2 * steps[0]
    for name, views in zip(["ref", "load_1", "load_2"], steps, strict=True):
        save(tmp_path / name, "p_{}.tif", views)
    holds(opened(tmp_path)[0], steps)


@pytest.mark.parametrize("density", [1, 0.02])
def test_flats_of_a_round_object_in_an_uneven_beam_stay_flats(tmp_path, density):
    profile = np.linspace(3000, 9000, 64)
    views = profile * np.exp(-projections(np.arange(20.0), discs=[(0, 0, 0.3, 0.02 * density)]))
    random = np.random.default_rng(0)
    save(tmp_path / "tomo", "{}.tif", random.poisson(views).astype("u2"))
    save(tmp_path / "ob", "{}.tif", random.poisson(profile, views.shape).astype("u2"))
    raw, notices = opened(tmp_path)
    assert (len(raw.data), len(raw.flats)) == (20, 20)
    assert not notices if density == 1 else "ob/1.tif is used as a flat for its name" in notices


def test_folders_of_a_white_sample_are_not_flats(tmp_path, steps):
    for k, views in enumerate(steps):
        save(tmp_path / f"white_pine_{k}", "p_{}.tif", views)
    save(tmp_path / "white_pine_flats", "p_{}.tif", beam(30))
    raw, notices = opened(tmp_path)
    holds(raw, steps)
    assert (len(raw.flats), notices) == (30, "")


def test_a_dark_sample_has_darks_too(tmp_path, steps):
    save(tmp_path, "dark_chocolate_{}.tif", steps[0])
    save(tmp_path, "dark_chocolate_flat_{}.tif", beam(3))
    save(tmp_path, "dark_{}.tif", beam(25, 100))
    holds(raw := open_scan(tmp_path), steps[:1])
    assert (len(raw.flats), len(raw.darks)) == (3, 25)


def test_copies_inside_a_folder_of_views_are_no_scans(tmp_path, steps):
    for k, views in enumerate(steps):
        save(tmp_path / f"scan_{k}", "bread_slice_{}.tif", views)
        save(tmp_path / f"scan_{k}/aligned", "p_{}.tif", views + 1)
    raw, notices = opened(tmp_path)
    holds(raw, steps)
    assert "Skipped the series of scan_0/aligned/p_1.tif (20 images)" in notices


@pytest.mark.parametrize("folders", [("wet", "dry"), ("a/t1", "a/t2", "b/t1", "b/t2")])
def test_folders_in_no_known_order_are_refused(tmp_path, steps, folders):
    for name in folders:
        save(tmp_path / name, "p_{}.tif", steps[0])
    with pytest.raises(InputError, match=r"more than one series.*as a series"):
        open_scan(tmp_path)


def test_all_that_is_left_out_is_named(tmp_path, steps):
    for k, views in zip((1, 2, 4), steps, strict=True):
        save(tmp_path / f"scan_{k}", "p_{}.tif", views)
    save(tmp_path / "quick_look", "p_{}.tif", steps[0, :8])
    save(tmp_path / "recon", "p_{}.tif", np.zeros((64, 64, 64), "u1"))
    save(tmp_path / "180deg", "behind.tif", steps[0, :1])
    for name in "scan_3", "photos":
        (tmp_path / name).mkdir()
    (tmp_path / "readme.txt").write_text("A gel")
    raw, notices = opened(tmp_path)
    holds(raw, steps)
    assert all(name in notices for name in ("quick_look", "recon", "scan_3", "scan_2 and scan_4"))
    for name in "180deg/behind.tif", "photos", "readme.txt":
        assert name in " ".join(raw.notes) and name not in notices


@pytest.mark.parametrize(
    ("views", "flats", "darks"),
    [
        ("scan_K/p_{}.tif", "scan_K/flat_{}.tif", "scan_K/dark_{}.tif"),
        ("scan_K/p_{}.tif", "scan_K/flats/before/{}.tif", "scan_K/darks/{}.tif"),
        ("scan_K/Tomo/{}.tif", "scan_K/Flat/{}.tif", "scan_K/Dark/{}.tif"),
        ("tomo_K/{}.tif", "flat_K/{}.tif", "dark_K/{}.tif"),
        ("proj_tK_{}.tif", "flat_tK_{}.tif", "dark_tK_{}.tif"),
    ],
)
def test_each_scan_is_corrected_with_its_own_flats_and_darks(
    tmp_path, scan, same, views, flats, darks
):
    for k, (gain, offset) in enumerate([(1, 0), (0.6, 300)]):
        counts = scan.counts[20 * k : 20 * k + 20]
        for pattern, images in (views, counts), (flats, [scan.flat] * 2), (darks, [scan.dark]):
            path = tmp_path / pattern.replace("K", str(k))
            save(path.parent, path.name, gain * np.array(images) + offset)
    assert is_scan(tmp_path)
    same(read(tmp_path, angles=scan.angles, remove_drift=False))


def test_flats_before_and_after_each_scan_follow_the_beam(tmp_path, scan, same):
    for k, (first, last) in enumerate([(9000, 8800), (5000, 5200)]):
        levels = np.interp(np.arange(20) + 0.5, [0, 20], [first, last])[:, None, None]
        save(tmp_path / f"{k}/Tomo", "{}.tif", levels * np.exp(-scan.integrals[20 * k :][:20]))
        for name, level in ("Flat_Before", first), ("Flat_After", last):
            save(tmp_path / f"{k}/{name}", "{}.tif", [np.full((6, 64), level, "f4")])
    same(read(tmp_path, angles=scan.angles, remove_drift=False), atol=1e-3)


def test_flats_that_take_numbers_from_the_views_leave_no_gap(tmp_path, steps):
    save(tmp_path, "p_{}.tif", steps[0, :10])
    save(tmp_path, "flat_{}.tif", beam(2), first=11)
    save(tmp_path, "p_{}.tif", steps[0, 10:], first=13)
    raw, notices = opened(tmp_path)
    assert (raw.flat_positions.tolist(), notices) == ([10, 10], "")


@pytest.mark.parametrize(
    ("name", "is_doubtful"),
    [
        ("proj{view:04}_t{scan}.tif", False),
        ("{scan}_{view}.tif", False),
        ("img_{view}_{scan}.tif", True),
        ("{angle:.1f}deg_scan{scan}.tif", False),
        ("s_{angle:.2f}_{count:04}.tif", False),
        ("p{view}_{angle:.0f}deg_t{scan}.tif", False),
        ("p{view}_{seconds:.2f}s.tif", False),
        ("p{view}_{stamp}.tif", False),
        ("step{scan}_{force}N_{view}.tif", False),
        ("angle_{count}.tif", False),
        ("p_{tens}_{ones}.tif", False),
    ],
)
def test_the_number_that_counts_views_may_stand_anywhere(tmp_path, steps, name, is_doubtful):
    for count, (scan, view) in enumerate(np.ndindex(3, 20)):
        numbers = {"scan": scan, "view": view, "count": count, "angle": 9 * view}
        numbers |= {"seconds": 0.37 * count, "stamp": 1_700_000_000 + 7 * count}
        numbers |= {"force": 50 * (scan % 2), "tens": count // 4, "ones": count % 4}
        tifffile.imwrite(tmp_path / name.format(**numbers), steps[scan, view])
    raw, notices = opened(tmp_path)
    holds(raw, steps)
    assert "two numbers" in notices if is_doubtful else not notices
    if "{angle" in name:
        np.testing.assert_allclose(np.rad2deg(raw.angles), np.tile(9 * np.arange(20), 3))
    else:
        assert raw.angles is None


@pytest.mark.parametrize("name", ["{view}_{scan}.tif", "{scan}_{view}.tif"])
def test_more_scans_than_views_are_told_apart_while_the_stage_turns_on(tmp_path, name):
    views = projections(np.arange(14 * 10) * np.pi / 10, shift=(np.linspace(0, 2, 140), 0))
    for count, (scan, view) in enumerate(np.ndindex(14, 10)):
        tifffile.imwrite(tmp_path / name.format(scan=scan, view=view), views[count])
    raw, _ = opened(tmp_path)
    holds(raw, [views])
    assert raw.parts == (10,) * 14


def test_repeated_exposures_stay_together(tmp_path, steps):
    for repeat in range(3):
        save(tmp_path, f"p{{}}_rep{repeat}.tif", steps[repeat])
    holds(open_scan(tmp_path), steps.swapaxes(0, 1))


@pytest.mark.parametrize(
    ("name", "listed"),
    [
        ("s_{angle:.4f}_{view:03}.tif", None),
        ("s_{angle:.4f}_{view:03}.tif", np.array),
        ("s_{angle:.4f}_{view:03}.tif", np.sort),
        ("s_{angle:.1f}deg.tif", np.array),
    ],
)
def test_golden_angles_in_names_keep_the_order_taken(tmp_path, name, listed):
    degrees = np.arange(40) * 111.2461 % 180
    views = projections(np.deg2rad(degrees))
    for view, angle in enumerate(degrees):
        tifffile.imwrite(tmp_path / name.format(view=view, angle=angle), views[view])
    if listed:
        np.savetxt(tmp_path / "angles.txt", listed(degrees))
    raw, notices = opened(tmp_path)
    holds(raw, [views])
    np.testing.assert_allclose(np.rad2deg(raw.angles), degrees, atol=1e-4)
    assert not notices


@pytest.mark.parametrize("name", ["tilt_{:+.1f}.tif", "p_{:.1f}deg.tif", "theta={:g}.tif"])
@pytest.mark.parametrize("mark", [".", "p"])
def test_angles_in_names_are_the_angles(tmp_path, steps, name, mark):
    degrees = 9 * np.arange(20) - 85.5
    for angle, view in zip(degrees, steps[0], strict=True):
        file = name.format(angle)
        tifffile.imwrite(tmp_path / file.replace(".5deg", f"{mark}5deg"), view)
    raw = open_scan(tmp_path)
    holds(raw, steps[:1])
    np.testing.assert_allclose(np.rad2deg(raw.angles), degrees)


@pytest.mark.parametrize(
    ("files", "counts"),
    [
        (["a_1", "a_2", "a_3", "a_10"], [10, 10, 10, 10]),
        (["a", "a_X2", "a_X3"], [18, 18, 4]),
        (["a", "a@0001"], [31, 9]),
    ],
)
def test_stacks_that_were_cut_by_size_are_divided_by_the_angles(
    tmp_path, scan, same, files, counts
):
    for name, views in zip(files, np.split(scan.integrals, np.cumsum(counts)), strict=False):
        tifffile.imwrite(tmp_path / f"{name}.tif", views, photometric="minisblack")
    assert open_scan(tmp_path).parts == tuple(counts)
    same(acquisition := read(tmp_path, angles=scan.angles))
    assert acquisition.n_scans == 2


@pytest.mark.parametrize("name", ["part{part}_t{scan}.tif", "scan{scan}/{part}.tif"])
def test_the_parts_of_each_scan_stay_together(tmp_path, steps, name):
    for scan, part in np.ndindex(3, 2):
        path = tmp_path / name.format(scan=scan, part=part)
        save(path.parent, path.name, [steps[scan, 10 * part : 10 * part + 10]])
    raw = open_scan(tmp_path)
    holds(raw, steps)
    assert (raw.views_per_scan or raw.parts) == (20, 20, 20)


@pytest.mark.parametrize(
    "name", ["scan_{}/angles.txt", "scan_{}/logs/run.ang", "angles_{}.csv", "scan_{}_theta.txt"]
)
def test_each_scan_may_have_its_own_list(tmp_path, steps, name):
    degrees = 9.0 * np.arange(20) + np.array([[0], [3], [6]])
    for k, views in enumerate(steps):
        save(tmp_path / f"scan_{k}/Tomo", "p_{}.tif", views)
        (tmp_path / name.format(k)).parent.mkdir(exist_ok=True)
        np.savetxt(tmp_path / name.format(k), degrees[k])
    (tmp_path / "scan_1/Tomo/p_8.tif").unlink()
    (tmp_path / "scan_2/Tomo/p_1.tif").unlink()
    raw, notices = opened(tmp_path)
    np.testing.assert_allclose(np.rad2deg(raw.angles), np.delete(degrees, [27, 40]))
    assert "scan_1/Tomo/p_7.tif and scan_1/Tomo/p_9.tif" in notices


def test_a_list_that_is_missing_or_wrong_is_named(tmp_path, steps):
    for k, views in enumerate(steps):
        np.savetxt(save(tmp_path / f"scan_{k}", "p_{}.tif", views) / "angles.txt", np.arange(20))
    (tmp_path / "scan_1/angles.txt").unlink()
    raw, notices = opened(tmp_path)
    assert len(raw.angles) == 60 and "scan_1 has no list" in notices
    np.savetxt(tmp_path / "scan_1/angles.txt", np.arange(25))
    raw, notices = opened(tmp_path)
    assert raw.angles is None and "has 25 angles for 20 views" in notices


def monitor_log(path, degrees, counts):
    lines = [
        f"Sun Feb  3 00:{k:02}:04 2019   Projection:  {k}  angle: {angle}   "
        f"Monitor 3 before:  {k * 10**6}   Monitor 3 after:  {k * 10**6 + count}"
        for k, (angle, count) in enumerate(zip(degrees, counts, strict=True))
    ]
    path.write_text(" TIME STAMP  IMAGE TYPE   IMAGE COUNTER\n\n" + "\n".join(lines))


def test_an_imat_folder_of_fits_files_needs_no_options(tmp_path, scan, same):
    fits = pytest.importorskip("astropy.io.fits")
    doses = np.random.default_rng(0).integers(80_000, 120_000, 40)
    lit = doses[:, None, None] / 1e5 * (scan.counts - scan.dark) + scan.dark
    folders = {"Tomo": lit, "180deg": lit[:1], "Dark_Before": [scan.dark]}
    for name, images in (folders | {"Flat_Before": [(scan.flat + scan.dark) / 2] * 2}).items():
        (tmp_path / name).mkdir()
        for k, image in enumerate(images):
            fits.writeto(tmp_path / name / f"IMAT0001_Flower_{name}_{k:03}.fits", image)
    monitor_log(tmp_path / "TomoIMAT0001_Flower_log.txt", scan.degrees, doses)
    monitor_log(tmp_path / "Flat_BeforeIMAT0001_log.txt", [0, 0], [50_000] * 2)
    monitor_log(tmp_path / "180degIMAT0001_log.txt", [180], [100_000])
    raw, notices = opened(tmp_path)
    assert not notices
    np.testing.assert_array_equal(raw.doses, doses)
    np.testing.assert_array_equal(raw.flat_doses, [50_000] * 2)
    np.testing.assert_allclose(np.diff(raw.timestamps), 60)
    same(read(tmp_path, remove_drift=False))


@pytest.mark.parametrize("ending", ["fits", "edf"])
def test_headers_give_angles_and_exposures(tmp_path, scan, ending):
    library = pytest.importorskip("astropy.io.fits" if ending == "fits" else "fabio.edfimage")

    def write(name, image, angle, exposure):
        path = tmp_path / f"{name}.{ending}"
        if ending == "fits":
            library.writeto(path, image, library.Header({"ANGLE": angle, "EXPTIME": exposure}))
        else:
            library.EdfImage(image, {"angle": angle, "count_time": exposure}).write(path)

    for k, view in enumerate(scan.counts):
        write(f"p_{k}", view, scan.degrees[k], 2.0)
    write("flat_after", scan.flat, 0.0, 0.5)
    write("flat_before", scan.flat, 0.0, 1.0)
    raw = open_scan(tmp_path)
    holds(raw, [scan.counts])
    np.testing.assert_allclose(raw.angles, scan.angles)
    assert (set(raw.doses), raw.flat_doses.tolist()) == ({2}, [1, 0.5])
    assert raw.flat_positions.tolist() == [0, 40]


def test_a_folder_for_each_view_is_one_scan(tmp_path, steps):
    for k, view in enumerate(steps[0]):
        save(tmp_path / f"position_{k}", "image.tif", [view])
    holds(raw := open_scan(tmp_path), steps[:1])
    assert raw.views_per_scan is None


def test_chosen_files_keep_their_order_and_their_flats(tmp_path, steps):
    save(tmp_path, "p_{}.tif", steps[0])
    save(tmp_path / "flats", "p_{}.tif", beam(3))
    save(tmp_path, "dark.tif", beam(1, 100))
    views = [tmp_path / f"p_{k}.tif" for k in range(20, 0, -1)]
    raw = open_files([tmp_path / "dark.tif", *views, *(tmp_path / "flats").iterdir()])
    holds(raw, steps[:1, ::-1])
    assert (len(raw.flats), len(raw.darks)) == (3, 1)
    assert is_image(tmp_path / "a.FITS") and not is_image(tmp_path / "a.h5")


def test_a_folder_of_flats_that_holds_darks_too_is_a_notice(tmp_path):
    save(tmp_path, "flat_{}.tif", beam(2))
    save(tmp_path, "dark_{}.tif", beam(2, 100))
    with pytest.warns(Notice, match=r"dark_2\.tif and flat_2\.tif"):
        assert len(images_in(tmp_path)) == 4
