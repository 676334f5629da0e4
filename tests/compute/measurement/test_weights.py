import pickle
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from ellipses import rms, turn
from scenes import simulated

import napari_flowct as fct


def counted(beam=1000.0, shape=(40, 4, 16)):
    counts = np.random.default_rng(0).uniform(0.1, 0.9, shape) * beam
    options = {"dark": 0, "center": 7.5, "axes": "view,row,column"}
    flat = beam * np.ones(shape[1:])
    return counts, fct.read(counts, angles=turn(20, 2), flat=flat, **options)


def test_weights_follow_the_counts_and_the_shape_of_the_beam():
    counts, acquisition = counted(np.linspace(500, 2000, 16))
    ratio = np.asarray(acquisition.weights) / counts
    np.testing.assert_allclose(ratio, ratio.mean(), rtol=1e-4)
    part = pickle.loads(pickle.dumps(acquisition.select(scans=slice(1, 2), rows=slice(1, 3))))
    np.testing.assert_array_equal(part.weights, np.asarray(acquisition.weights)[20:, 1:3])
    assert replace(part, geometry=fct.ParallelBeam(7)).weights is not None


def test_line_integrals_have_no_weights():
    assert fct.read(simulated().acquisition.data, angles=turn(80, 4)).weights is None


def test_other_data_do_not_inherit_the_weights_of_counts():
    _, acquisition = counted()
    assert replace(acquisition, data=acquisition.data[:, 0]).weights is None


def test_weights_are_saved_cropped_and_binned(tmp_path):
    counts, acquisition = counted()
    fct.save_acquisition(tmp_path / "a.h5", acquisition)
    np.testing.assert_array_equal(fct.read(tmp_path / "a.h5").weights, acquisition.weights)
    small = fct.read(tmp_path / "a.h5", binning=2, columns=(2, 14), scans=(1, 2))
    means = counts[20:, :, 2:14].reshape(20, 2, 2, 6, 2).mean(axis=(2, 4)) / 1000
    np.testing.assert_allclose(small.weights, means, rtol=1e-4)


@pytest.mark.parametrize("garbage", [np.nan, 1e9])
def test_values_without_weight_are_ignored_by_every_stage(garbage):
    simulation = simulated(motion="shift", size=64, scans=3)
    clean, weights = simulation.acquisition, np.ones((240, 64))
    weights[:, 20:22] = weights[[5, 100, 101]] = 0
    holed = replace(clean, data=np.where(weights, clean.data, garbage), weights=weights)
    ours, best = (fct.run(acquisition) for acquisition in (holed, clean))
    for images in "frames", "corrected":
        errors = [rms(getattr(result, images) - simulation.images()) for result in (ours, best)]
        assert errors[0] < 1.5 * errors[1]
    assert ours.flow.velocity(1.5)[:, 32, 32] == pytest.approx([1, 1], abs=0.05)
    assert ours.assessment.helped
    assert abs(fct.find_center(holed) - 31.5) < 0.3


def test_noisy_views_count_less_at_any_scale_of_the_weights():
    simulation = simulated(motion="shift", size=64, scans=2, noise=0)
    deviation = np.where(np.arange(160) % 5 < 2, 5.0, 0.3)[:, None]
    noise = deviation * np.random.default_rng(0).normal(size=(160, 64))
    noisy = replace(simulation.acquisition, data=simulation.acquisition.data + noise)
    plain, weighed, scaled = (
        fct.correct(replace(noisy, weights=weights), simulation.flow)
        for weights in (None, deviation**-2, 1e6 * deviation**-2)
    )
    assert rms(weighed - simulation.images()) < 0.8 * rms(plain - simulation.images())
    np.testing.assert_allclose(scaled, weighed, atol=2e-3)


def test_lazy_weights_give_what_loaded_ones_do():
    acquisition = simulated(size=32, scans=2, views=24).acquisition
    weights = np.random.default_rng(0).uniform(0.5, 2, (48, 32)).astype(np.float32)
    results = [fct.run(replace(acquisition, weights=w)) for w in (weights, da.from_array(weights))]
    np.testing.assert_allclose(results[0].corrected, results[1].corrected, atol=1e-4)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(40), r"each view has shape \(40, 1\)"),
        (-np.ones(16), "negative"),
        (np.full(1, np.nan), "not finite"),
        (0, "no data are left"),
        ("heavy", "not real numbers"),
    ],
)
def test_bad_weights_name_the_remedy(weights, message):
    with pytest.raises(fct.InputError, match=message):
        fct.Acquisition(np.ones((40, 16)), turn(20, 2), weights=weights)


def test_a_scan_without_any_weight_gets_a_notice():
    with pytest.warns(fct.Notice, match="All weights of scan 1 are 0"):
        fct.Acquisition(np.ones((40, 16)), turn(20, 2), weights=np.arange(40)[:, None] < 20)
