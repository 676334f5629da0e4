"""Stripes, dead columns, zingers and flicker, put on closed forms by hand."""

import numpy as np
import pytest
from discs import sinogram
from scipy import ndimage

import napari_flowct as fct
from napari_flowct.compute.runtime.lazy import lazy

N, CENTER, NOISE = 128, 65.3, 0.01
COLUMNS = np.arange(N)


def turns(count):
    return np.arange(round(240 * count)) * np.pi / 120


def cylinder(radius):
    u = (np.arange(4 * N) - 1.5) / 4 - CENTER
    return 2 * np.sqrt(np.maximum(radius**2 - u**2, 0)).reshape(N, 4).mean(axis=1)


def views(count=1, extra=0, scale=0.9):
    data = 0.6 * sinogram(turns(count), N, center=CENTER, scale=scale) + extra
    return (data + np.random.default_rng(0).normal(0, NOISE, data.shape)).astype("f4")


def read(data, **options):
    return fct.read(data, angles=turns(len(data) / 240), values="line-integrals", **options)


def pattern(width):
    values = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=N), width)
    return values / values.std()


def rings(stripes):
    data = np.tile(stripes, (120, 1))
    return fct.reconstruct(
        fct.Acquisition(data, turns(0.5), geometry=fct.ParallelBeam(CENTER))
    ).std()


ROUND = {"plain": 0, "wire": 0.3 * cylinder(0.8), "tube": 0.02 * (cylinder(55) - cylinder(53))}


@pytest.mark.parametrize("count", [0.5, 1, 2.5])
@pytest.mark.parametrize("extra", ROUND)
def test_clean_views_come_out_unchanged(extra, count):
    data = views(count, ROUND[extra])
    np.testing.assert_array_equal(read(data).data, data)


@pytest.mark.parametrize(
    ("stripes", "count", "share"),
    [
        pytest.param(0.02 * pattern(0.5), 0.5, 0.6, id="narrow, half a turn"),
        pytest.param(0.02 * pattern(0.5), 1, 0.5, id="narrow"),
        pytest.param(0.02 * pattern(3), 1, 0.75, id="wide"),
        pytest.param(0.15 * np.isin(COLUMNS, [20, 47, 48, 90]), 0.5, 0.15, id="strong"),
        pytest.param(0.1 * (abs(COLUMNS - 82) < 7), 0.5, 0.15, id="band"),
    ],
)
def test_stripes_are_found_and_noted(stripes, count, share):
    cleaned = read(views(count) + stripes)
    assert rings((cleaned.data - views(count)).mean(axis=0)) < share * rings(stripes)
    assert any(note.startswith("Stripes") for note in cleaned.notes)


@pytest.mark.parametrize("count", [0.5, 1])
@pytest.mark.parametrize("extra", ["wire", "tube"])
def test_a_wire_or_a_tube_on_the_axis_survives_among_stripes(extra, count):
    stripes = 0.015 * pattern(0.5)
    with_it, without = (
        read(views(count, e) + stripes, center=CENTER).data for e in (ROUND[extra], 0)
    )
    assert rings((with_it - without).mean(axis=0) - ROUND[extra]) < 0.15 * rings(ROUND[extra])


@pytest.mark.parametrize("scale", [0.9, 2.5], ids=["with air", "without"])
def test_flicker_is_taken_out(scale):
    flicker = np.random.default_rng(2).normal(0, 0.04, (240, 1))
    cleaned = read(views(scale=scale) + flicker)
    assert (cleaned.data - views(scale=scale)).mean(axis=1).std() < 0.35 * flicker.std()
    assert any("flicker" in note for note in cleaned.notes)


def test_a_fading_beam_is_followed_but_matter_that_enters_is_not():
    fading = np.linspace(0, 0.2, 240)[:, None]
    assert abs(read(views() + fading).data - views()).mean() < 0.004
    wetter = views(extra=fading * cylinder(30) / 60)
    np.testing.assert_array_equal(read(wetter).data, wetter)


def test_drift_that_is_asked_for_is_measured_in_the_air_that_was_cropped_away():
    fading = np.linspace(0, 0.2, 240)[:, None]
    cropped = read(views() + fading, columns=(40, 90), remove_drift=True)
    assert abs(cropped.data - views()[:, 40:90]).mean() < 0.004


def test_zingers_are_mended_and_nothing_else_is_touched():
    data, hit = views(), np.random.default_rng(3).random((240, N)) < 1e-3
    cleaned = read(np.where(hit, -np.log1p(np.exp(-data)), data))
    assert np.quantile(abs(cleaned.data - data)[hit], 0.9) < 0.1
    np.testing.assert_array_equal(cleaned.data[~hit], data[~hit])


def test_removal_can_be_forbidden():
    data = views() + 0.02 * pattern(0.5) + np.random.default_rng(2).normal(0, 0.04, (240, 1))
    kept = read(data, remove_stripes=False, remove_drift=False)
    np.testing.assert_array_equal(kept.data, data.astype("f4"))


def counted(beam=5000):
    rng = np.random.default_rng(4)
    return rng.poisson(beam * np.exp(-views())).astype("f4"), rng.poisson(beam, (30, N)).astype(
        "f4"
    )


@pytest.mark.parametrize("value", [0, 700], ids=["dead", "stuck"])
def test_several_dead_columns_in_a_row_are_mended_and_have_no_weight(value):
    counts, flats = counted()
    counts[:, 50:54] = value
    with pytest.warns(fct.Notice):
        scan = fct.read(counts, angles=turns(1), flat=flats)
    assert abs(scan.data - views())[:, 50:54].mean() < 0.06
    assert value == 0 or not np.asarray(scan.weights)[:, 50:54].any()


def test_a_zinger_in_one_flat_draws_no_ring():
    counts, flats = counted()
    flats[3, 40] = 60000
    scan = fct.read(counts, angles=turns(1), flat=flats, remove_stripes=False)
    assert abs((scan.data - views())[:, 40].mean()) < 0.01


def test_lazy_views_are_cleaned_alike_however_they_are_cut(monkeypatch):
    data = views() + 0.02 * pattern(0.5)
    data[[5, 6, 100], [30, 90, 64]] -= 1
    whole = read(data).data
    monkeypatch.setattr("napari_flowct.io.preparation.loading.LOADED_VALUES", 0)
    stored = read(lazy(data)).data
    assert not isinstance(stored, np.ndarray)
    np.testing.assert_array_equal(np.concatenate([stored[:6], stored[6:]]), whole)


def test_run_cleans_an_acquisition_that_was_not_read():
    scan = fct.Acquisition(
        views() + 0.02 * pattern(0.5), turns(1), geometry=fct.ParallelBeam(CENTER)
    )
    result = fct.run(scan, settings=fct.Settings(until="reconstruct"))
    assert any(note.startswith("Stripes") for note in result.notes)
