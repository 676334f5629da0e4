"""The flow's kernels against plain NumPy statements of what they compute."""

from functools import reduce
from itertools import product as pairs

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import napari_flowct as fct
from napari_flowct.compute.estimation.equations.control_grid import ControlGrid, Penalty
from napari_flowct.compute.estimation.equations.robust_weights import robust_weights
from napari_flowct.compute.estimation.equations.structure_tensor import coarse_equations
from napari_flowct.compute.estimation.models.field_fit import _negative_part
from napari_flowct.compute.motion.field import displacements_on
from napari_flowct.compute.motion.sampling import coefficients_at, integrated
from napari_flowct.compute.motion.warping import Layer, interpolant, warp


def definite(n, cells):
    factors = np.random.default_rng(0).standard_normal((n, n + 2, *cells), np.float32)
    return np.einsum("ik...,jk...->ij...", factors, factors, order="C")


def squared_differences(counts, order):
    """The matrix of the summed squares of all derivatives of an order."""
    total = 0
    for axes in pairs(range(len(counts)), repeat=order):
        factors = [np.diff(np.eye(n), axes.count(axis), axis=0) for axis, n in enumerate(counts)]
        total = total + reduce(np.kron, [factor.T @ factor for factor in factors])
    return total


@pytest.mark.parametrize("shape", [(20, 28), (12, 16, 16)])
@pytest.mark.parametrize("order", [2, 3])
def test_the_solver_finds_the_least_squares_field(shape, order):
    grid, ndim = ControlGrid(shape, 6), len(shape)
    count, tensor = np.prod(grid.counts), definite(ndim, grid.cells)
    rhs = np.random.default_rng(1).standard_normal((1, ndim, *grid.cells), np.float32)
    basis = grid.at_cells(np.eye(count).reshape(count, *grid.counts)).reshape(count, -1)
    flat = tensor.reshape(ndim, ndim, -1)
    data = np.block([[basis * weights @ basis.T for weights in row] for row in flat])
    sizes = {0: 1e-6, 1: 0.03 * (6 / 9) ** 2, order: (9 / 6) ** (2 * order)}
    prior = sum(size * squared_differences(grid.counts, k) for k, size in sizes.items())
    prior *= np.trace(flat).sum() / ndim / count
    target = (rhs.reshape(ndim, -1) @ basis.T).ravel()
    plain = np.linalg.solve(data + np.kron(np.eye(ndim), prior), target)
    ours = grid.solve(tensor[None], rhs, grid.zeros(1), Penalty(9, order), tolerance=1e-6)
    np.testing.assert_allclose(ours.ravel(), plain, atol=1e-3 * abs(plain).max())


def plain_robust_weights(sums, ndim, width):
    local = ndimage.gaussian_filter(sums.astype(float), width, axes=range(2, 2 + ndim), truncate=3)
    local = np.moveaxis(local, (0, 1), (-2, -1))
    strength = np.trace(local[..., :ndim, :ndim], axis1=-2, axis2=-1)
    damping = (0.02 * strength + 1e-4 * strength.mean())[..., None, None] * np.eye(ndim)
    slopes, mixed = local[..., :ndim, :ndim] + damping, local[..., :ndim, ndim:]
    left = (local[..., ndim:, ndim:] - mixed.mT @ np.linalg.solve(slopes, mixed))[..., 0, 0]
    typical = np.quantile(left, 0.3, method="inverted_cdf", weights=np.sqrt(strength))
    limit = 3 * (typical + 0.02**2 * (strength + strength.mean()))
    limit += 0.5 * (local[..., ndim, ndim] - left)
    return 1 / (1 + ndimage.maximum_filter(left / limit, 3) ** 4)


@pytest.mark.parametrize("cells", [(14, 19), (5, 8, 9)])
def test_weights_fall_with_the_difference_that_no_shift_explains(cells):
    sums = definite(len(cells) + 1, cells)
    sums[-1, -1, ..., :3] *= 8
    ours = robust_weights(sums, 0.8)
    np.testing.assert_allclose(ours, plain_robust_weights(sums, len(cells), 0.8), rtol=1e-3)
    assert ours[..., 1].max() < 0.2 < 0.7 < ours[..., -1].min()


@pytest.mark.parametrize("shape", [(40, 40), (24, 24, 24)])
def test_an_incompressible_fit_finds_the_component_that_the_data_lack(shape):
    grid, ndim = ControlGrid(shape, 4), len(shape)
    *_, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in grid.cells), indexing="ij")
    true = np.stack([0 * x] * (ndim - 2) + [y * x, -x * x / 2 + 1 / 6])[None]
    tensor = np.zeros((1, ndim, ndim, *grid.cells), np.float32)
    tensor[0, range(ndim - 1), range(ndim - 1)] = 1
    rhs = np.einsum("bij...,bj...->bi...", tensor, true)
    errors = [
        grid.at_cells(grid.solve(tensor, rhs, grid.zeros(1), Penalty(4, 3, 1.0, kind))) - true
        for kind in (True, False)
    ]
    assert errors[0][0, -1].std() < 0.3 * errors[1][0, -1].std()


def test_coarse_equations_sums_products_of_band_passed_images():
    before, after, seen = np.random.default_rng(0).random((3, 12, 18), np.float32)

    def band(image):
        blurred = ndimage.gaussian_filter(image * seen, 1.5, mode="reflect", truncate=3)
        return blurred - ndimage.gaussian_filter(blurred, 3, mode="reflect", truncate=3)

    bands = np.array([band(v) for v in (*np.gradient((before + after) / 2), before - after)])
    sums = (bands[:, None] * bands).reshape(3, 3, 4, 3, 6, 3).sum(axis=(3, 5))
    sums *= plain_robust_weights(sums, 2, 4 / 3)
    ours = coarse_equations(before, after, seen, 1.5, 3)
    np.testing.assert_allclose(ours.tensor[0], sums[:2, :2], rtol=1e-3, atol=1e-7)
    np.testing.assert_allclose(ours.rhs[0], sums[:2, 2], rtol=1e-3, atol=1e-7)


@settings(deadline=None, derandomize=True, max_examples=30)
@given(st.floats(-2, 5), st.floats(-2, 5))
def test_the_integral_of_the_coefficients_is_that_of_their_broken_line(a, b):
    values = np.random.default_rng(0).normal(size=(4, 2, 4, 5))
    flow = fct.Flow(values, [0, 0.25, 1, 3], shape=(8, 8), spacing=4, origin=(-4, -4))
    times = np.unique([a, b, *flow.times.clip(*sorted([a, b]))])
    plain = np.trapezoid([coefficients_at(flow, t) for t in times], times, axis=0) * np.sign(b - a)
    np.testing.assert_allclose(integrated(flow, a, b), plain, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (5, 5), (1, 18, 18), (7, 9, 9)])
def test_an_interpolant_passes_through_its_image(shape):
    image = np.random.default_rng(0).standard_normal(shape, np.float32)
    still = np.zeros((len(shape), *(-(-n // 4) + 1 for n in shape)), np.float32)
    np.testing.assert_allclose(warp(interpolant(image), [Layer(still, None)])[0], image, atol=1e-4)


def test_a_warp_that_conserves_mass_brightens_what_it_compresses():
    nodes = np.indices((4, 4, 4), np.float32) * np.float32([1, 2, -1])[:, None, None, None]
    warped, _ = warp(interpolant(np.ones((12, 12, 12))), [Layer(nodes, None)], conserve="mass")
    np.testing.assert_allclose(warped, 1.25 * 1.5 * 0.75, rtol=1e-4)


@pytest.mark.parametrize("shape", [(40, 43), (9, 22, 22)])
def test_points_go_the_same_way_in_shared_tiles_and_in_their_own(shape):
    noise = np.random.default_rng(0).normal(size=(len(shape), *shape))
    flow = fct.Flow.steady(20 * ndimage.gaussian_filter(noise, 3, axes=range(1, noise.ndim)))
    dense, sparse = (
        displacements_on(flow, [np.arange(0, n, step) for n in shape], 0.5, [0, 2, 1])
        for step in (1, 7)
    )
    np.testing.assert_allclose(sparse, dense[..., *[slice(None, None, 7)] * len(shape)], atol=1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_negative_part_of_a_tensor_is_that_of_its_least_eigenvalue(ndim):
    halves = np.random.default_rng(0).normal(size=(40, 50, ndim, ndim)).astype(np.float32)
    matrices = halves + halves.swapaxes(2, 3) + 3 * np.eye(ndim, dtype=np.float32)
    matrices[0] = 0
    expected = np.maximum(-np.linalg.eigvalsh(matrices)[..., 0], 0)
    assert 0.1 < np.mean(expected > 0) < 0.9
    found = _negative_part(np.moveaxis(matrices, (2, 3), (0, 1)))
    np.testing.assert_allclose(found, expected, atol=1e-5)
