"""The kernels against a plain NumPy statement of their weights."""

import numpy as np
import pytest
from ellipses import Ellipses, grid, turn
from scipy import linalg, ndimage

import napari_flowct as fct
from napari_flowct.compute.projection.rays import Rays, circle_mask
from napari_flowct.compute.projection.straight import back_project_straight


def triangles(cells, place, slope):
    width = np.maximum(slope, 0.25)
    return np.maximum(width - abs(cells[:, None] - place), 0) / width**2


def landing(points, motion, angle, source):
    """Column, height and magnification of moved points, and the column's steepest slope."""
    *z, y, x = motion[:-1, :-1] @ points + motion[:-1, -1:]
    cos, sin = np.cos(angle), np.sin(angle)
    zoom = 1 / (1 - (x * sin + y * cos) / source)
    u = zoom * (x * cos - y * sin)
    slopes = zoom * (motion[-3:-1, -3:-1].T @ [u * cos / source - sin, u * sin / source + cos])
    return u, z, zoom, abs(slopes).max(axis=0)


def weights(thing, acquisition, interpolates):
    """`(view, [row,] column, pixel)`, for an affine motion."""
    shape, geometry = thing.shape, acquisition.geometry
    source, cone = getattr(geometry, "source_to_axis", np.inf), isinstance(geometry, fct.ConeBeam)
    columns, rows = np.arange(shape[-1]) - geometry.center, np.arange(shape[0]) - (shape[0] - 1) / 2
    pixels = grid(shape).reshape(len(shape), -1)
    tiles = pixels.copy()  # a pixel has the half-widths of the middle of its 4 by 4 tile
    tiles[-2:] += 1.5 - np.indices(shape)[-2:].reshape(2, -1) % 4
    views = []
    for angle, time in zip(acquisition.angles, acquisition.times, strict=True):
        motion = linalg.expm(thing.generator * (time - 0.5))
        u, z, zoom, _ = landing(pixels, motion, angle, source)
        _, _, tile_zoom, slope = landing(tiles, motion, angle, source)
        view = triangles(columns, u, 1 if interpolates else slope)
        view *= zoom**2 if interpolates else np.linalg.det(motion) * zoom ** (1 + cone)
        offsets = columns[:, None]
        if z:
            place, height = z[0] * zoom**cone, motion[0, 0] * tile_zoom**cone
            if interpolates:
                place, height = np.clip(place, rows[0], rows[-1]), 1
            view = view * triangles(rows, place, height)[:, None]
            offsets = np.hypot(columns, cone * rows[:, None])[..., None]
        views.append(view if interpolates else view * np.hypot(1, offsets / source))
    return np.array(views)


SLICE = Ellipses((22, 22), [[0.02, 0.01], [-0.01, -0.015]], (1.5, -1))
VOLUME = Ellipses((9, 14, 14), [[0.02, 0.01, 0], [0, 0.01, 0.02], [0.01, -0.02, 0]], (1, 0.5, -1))


@pytest.fixture(
    params=[
        (SLICE, fct.ParallelBeam(12.3)),
        (SLICE, fct.FanBeam(30, 0, 9.1)),
        (VOLUME, fct.ParallelBeam(6.2)),
        (VOLUME, fct.ConeBeam(25, 0, 7.4)),
    ],
    ids=["parallel", "fan", "parallel volume", "cone"],
)
def case(request):
    thing, geometry = request.param
    acquisition = thing.scan(turn(12) + 0.1, geometry, views_per_scan=12)
    return thing, acquisition, Rays(acquisition, thing.flow, 0.5, slice(0, 12))


def assert_close(ours, plain):
    # The kernels move pixels in straight lines for a quarter of a scan.
    assert np.linalg.norm(ours.ravel() - plain.ravel()) < 0.01 * np.linalg.norm(plain)


def test_scatter_adds_triangles(case):
    thing, acquisition, rays = case
    image = np.random.default_rng(0).normal(size=thing.shape)
    assert_close(rays.project(image), weights(thing, acquisition, False) @ image.ravel())


def test_gather_reads_the_same_triangles(case):
    thing, acquisition, rays = case
    data = np.random.default_rng(0).normal(size=rays.data_shape)
    plain = np.tensordot(data, weights(thing, acquisition, False), data.ndim)
    assert_close(rays.transpose(data), plain)


def test_gather_interpolates_for_fbp(case):
    thing, acquisition, rays = case
    data = np.random.default_rng(0).normal(size=rays.data_shape).astype(np.float32)
    plain = np.tensordot(data, weights(thing, acquisition, True), data.ndim).reshape(thing.shape)
    assert_close(rays.back_project(data), plain * circle_mask(thing.shape[-1]))


@pytest.mark.parametrize("n", [7, 300])
def test_straight_rays_interpolate_the_views(n):
    rng = np.random.default_rng(0)
    angles = np.append(rng.uniform(-7, 7, 9), np.arange(4) * np.pi / 4)
    views = ndimage.gaussian_filter1d(rng.normal(size=(len(angles), 2, n + 6)), 2)
    views[..., [0, -1]] = 0
    y, x = grid((n, n))
    places = [0.6 * n + x * np.cos(angle) - y * np.sin(angle) for angle in angles]
    plain = sum(np.interp(u, range(n + 6), view[1]) for u, view in zip(places, views, strict=True))
    assert_close(back_project_straight(views, angles, 0.6 * n, n)[1], plain)


def wild_rays(case, size):
    thing, acquisition, _ = case
    velocity = np.random.default_rng(0).uniform(-size, size, (len(thing.shape), *thing.shape))
    return Rays(acquisition, fct.Flow.steady(velocity), 0.5, slice(0, 12))


@pytest.mark.parametrize("size", [30.0, 1e6])
def test_a_wild_flow_gives_finite_sums(case, size):
    rays = wild_rays(case, size)
    image = rays.transpose(rays.project(np.ones(rays.image_shape)))
    assert np.isfinite(image).all() and image.min() >= 0


@pytest.mark.parametrize("size", [30.0, 1e6, 1e36])
def test_a_wild_flow_keeps_the_kernels_within_their_arrays(case, size, monkeypatch):
    """At 1e36 the sums overflow, but nothing may be written beside the detector."""
    rays, room = wild_rays(case, size), 2**16
    blank = rays._detector()
    memory = np.full(blank.size + 2 * room, 7, np.float32)
    detector = memory[room:-room].reshape(blank.shape)
    detector[:] = 0
    monkeypatch.setattr(rays, "_detector", lambda: detector)
    with np.errstate(all="ignore"):
        rays.transpose(rays.project(np.ones(rays.image_shape)))
    assert (memory[:room] == 7).all() and (memory[-room:] == 7).all()
