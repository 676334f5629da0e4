import numpy as np
import pytest
from scipy import ndimage

from napari_flowct.compute.measurement.noise import noise_growth, view_noise


def shadow(views=90):
    """A cylinder off the axis."""
    middle = 0.2 * np.sin(np.arange(views) * np.pi / views)[:, None]
    return 100 * np.sqrt(np.maximum(1 - (np.linspace(-1.3, 1.3, 200) - middle) ** 2, 0))


@pytest.mark.parametrize("views", [12, 90])
@pytest.mark.parametrize("blur", [0, 0.6, 1.2])
def test_noise_is_measured_under_a_strong_signal_and_a_scintillators_blur(blur, views):
    noise = np.random.default_rng(0).normal(0, 0.5, (views, 4, 200))
    noise = ndimage.gaussian_filter(noise, (0, 0, blur))
    found = view_noise(shadow(views)[:, None] + noise, np.ones(noise.shape))
    assert found.deviation == pytest.approx(noise.std(), rel=0.15 if views == 90 else 0.2)
    # At a wavelength of 6.4 pixels, where images feel it. Few views can only overstate it.
    assert 0.85 < found.effect / (0.5 * np.exp(-0.48 * blur**2)) < (1.2 if views == 90 else 1.5)


def test_photon_noise_is_told_for_weight_one():
    weights = np.exp(-0.03 * shadow())
    views = -np.log(np.random.default_rng(0).poisson(2500 * weights) / 2500)
    assert view_noise(views, weights).deviation == pytest.approx(1 / 50, rel=0.07)


def test_flicker_and_zingers_are_not_taken_for_noise():
    rng = np.random.default_rng(0)
    views = shadow() + rng.normal(0, 0.5, (90, 200)) + rng.normal(0, 2, (90, 1))
    views -= 40 * (rng.random(views.shape) < 5e-4)
    assert view_noise(views, np.ones(views.shape)).deviation == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize("views", [24, 180])
@pytest.mark.parametrize("scale", [1, 500])
def test_photon_noise_is_told_from_white_noise_without_the_counts(views, scale):
    rng, depth = np.random.default_rng(0), 0.04 * shadow(views)[:, None].repeat(4, axis=1)
    counted = -np.log(rng.poisson(3000 * np.exp(-depth)) / 3000)
    # With few views the rim's aliasing hides some of the growth.
    assert (0.85 if views == 180 else 0.5) < noise_growth(scale * counted) * scale < 1.15
    assert noise_growth(scale * (depth + rng.normal(0, 0.03, depth.shape))) == 0
