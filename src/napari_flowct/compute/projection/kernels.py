"""The bent-ray projector's inner loops: move the pixels, not the rays.

In a view, a moved pixel lands at detector column u and spreads as a triangle of half-width
h = max(|du/drow|, |du/dcol|) and area `gain`; in a volume it also spreads over rows, around v with
half-width |dv/dz|. With no motion this is Joseph's projector. `scatter` adds the pixels to the
detector with these weights and `gather` reads with the same ones, so they are exact transposes.

Both take one tile of pixels through a stretch of views. A tile's shadow covers only a few columns,
so every pixel is weighed against all of them. That wastes products, but needs no lookup per pixel.
The shadow's extent and the half-widths, which its pixels share, follow from where the tile's four
corners land. They are found first, for 16 views at once.

Images are `(z, y, x)` and detectors `(view, row, column)`; a slice has one z and one row. A
detector's rows end in `RUN` spare columns. `nodes` holds the displacements at some moments, as in
`patches`. A stretch is its first view, its end, and the moments that it runs from and to. `views`
has a row each for the cosine, the sine, and the time within the stretch from 0 to 1, and `SIZE`
spare columns.
"""

from typing import NamedTuple

import numpy as np

from napari_flowct.compute.simd.jit import inline, kernel
from napari_flowct.compute.simd.patches import (
    COLUMNS,
    ROWS,
    displacement,
    jacobian_determinant,
    read_tile,
    weighed,
    write_tile,
)
from napari_flowct.compute.simd.tiles import (
    RUN,
    SIDE,
    SIZE,
    Tile,
    add_sums,
    full,
    highest,
    load,
    peek,
    store,
)

#: The most views in a stretch: enough to pay for a tile's path, few enough to stay in cache.
LONGEST = 64
# The rows of a table that describes a tile's shadow in each view of a stretch.
_LEFT, _RIGHT, _WIDTH, _TOP, _BOTTOM, _HEIGHT, _SCALE, _TABLE = range(0, 8 * LONGEST, LONGEST)
_WIDEST, _THINNEST = 8.0, 0.25  # half-widths
_NEAREST = 0.05  # of the source's distance: no pixel comes closer to the source


class Beam(NamedTuple):
    """The geometry, in image pixels, and the kind of weights."""

    center: float  # the axis' column and
    center_row: float  # the source's row on the detector
    top: int  # the row that is level with slice 0
    curvature: float  # 1 / the source's distance; 0 for parallel rays
    cone: bool  # rows are magnified too
    crosses_rows: bool  # False when slice z lands on row z alone
    swells: bool  # a pixel's amount is its moved area or volume, instead of 1
    interpolates: bool  # the weights of filtered back projection instead of Joseph's


#: Where pixels are at the start of a stretch: z from the source's level, y and x from the axis.
#: Then how far each of these changes over it.
Path = tuple[Tile, Tile, Tile, Tile, Tile, Tile]


@inline
def _follow(
    nodes: np.ndarray, stretch: np.ndarray, beam: Beam, n: int, at: tuple[int, int, int]
) -> tuple[Path, tuple[Tile, Tile], float]:
    """A tile's path, its pixels' amounts with their change, and its mean dz/dz."""
    (z, y, x), middle = at, (n - 1) / 2
    start, end = displacement(nodes, stretch[2], z, y, x), displacement(nodes, stretch[3], z, y, x)
    before, after = full(1), full(1)
    if beam.swells:
        before, after = max(jacobian_determinant(start), 0), max(jacobian_determinant(end), 0)
    (z0, y0, x0), (z1, y1, x1) = start, end
    path = (
        z0[0] + (z + beam.top - beam.center_row),
        y0[0] + load(ROWS, 0) + (y - middle),
        x0[0] + load(COLUMNS, 0) + (x - middle),
        z1[0] - z0[0],
        y1[0] - y0[0],
        x1[0] - x0[0],
    )
    rise = z0[1] + z1[1]
    return path, (before, after - before), 1 + (rise[0] + rise[SIZE - 1]) / 4


@inline
def _land(path: Path, view: tuple[Tile, Tile, Tile], beam: Beam) -> tuple[Tile, Tile, Tile]:
    """The column, the row and the magnification of many pixels in a view, or one in many views."""
    cos, sin, when = view
    v, y, x = path[0] + when * path[3], path[1] + when * path[4], path[2] + when * path[5]
    u, zoom = x * cos - y * sin, full(1)
    if beam.curvature:
        zoom = 1 / max(1 - beam.curvature * (x * sin + y * cos), _NEAREST)
        u *= zoom
        if beam.cone:
            v *= zoom
    return u + beam.center, v + beam.center_row, zoom


@inline
def _pixel(path: Path, i: int) -> Path:
    return path[0][i], path[1][i], path[2][i], path[3][i], path[4][i], path[5][i]


@inline
def _half_width(slope: Tile) -> Tile:
    return min(max(slope, _THINNEST), _WIDEST)


@inline
def _extent(corners: tuple[Tile, ...], width: Tile, count: int) -> tuple[Tile, Tile]:
    """Cut to whole numbers, the first and the end of the cells that the triangles reach."""
    a, b, c, d = corners
    low, high = min(min(a, b), min(c, d)) - width, max(max(a, b), max(c, d)) + width
    return min(max(low + 1, 0), count), min(max(high + 1, 0), count)


@inline
def _outline(
    table: np.ndarray,
    path: Path,
    rise: float,
    views: np.ndarray,
    stretch: np.ndarray,
    beam: Beam,
    size: tuple[int, int],
) -> None:
    """Fill the table of a tile's shadows on a detector of `size` rows and columns."""
    pitch = views.shape[1]
    for k in range(0, stretch[1] - stretch[0], SIZE):
        at = stretch[0] + k
        some = load(views, at), load(views, at + pitch), load(views, at + 2 * pitch)
        a, b = _land(_pixel(path, 0), some, beam), _land(_pixel(path, SIDE - 1), some, beam)
        c = _land(_pixel(path, SIZE - SIDE), some, beam)
        d = _land(_pixel(path, SIZE - 1), some, beam)
        width, height = full(1), full(1)
        if not beam.interpolates:
            down, right = c[0] + d[0] - a[0] - b[0], b[0] + d[0] - a[0] - c[0]
            width = _half_width(max(abs(down), abs(right)) * (0.5 / (SIDE - 1)))
            if beam.crosses_rows:
                height = _half_width(abs(rise) * ((a[2] + d[2]) * 0.5 if beam.cone else height))
        left, right = _extent((a[0], b[0], c[0], d[0]), width, size[1])
        top, bottom = _extent((a[1], b[1], c[1], d[1]), height, size[0])
        if beam.interpolates:  # beyond the detector, its nearest row
            top, bottom = min(top, size[0] - 1), max(bottom, 1)
        store(table, _LEFT + k, left)
        store(table, _RIGHT + k, right)
        store(table, _WIDTH + k, width)
        store(table, _TOP + k, top)
        store(table, _BOTTOM + k, bottom)
        store(table, _HEIGHT + k, height)
        store(table, _SCALE + k, 1 / (width * height * width * height))


@inline
def _triangle(offset: Tile, width: float) -> Tile:
    return max(width - abs(offset), 0)


@inline
def _run(u: Tile, width: float) -> tuple[Tile, ...]:
    """The weights of `RUN` columns, with u counted from the first."""
    return (
        _triangle(u, width),
        _triangle(u - 1, width),
        _triangle(u - 2, width),
        _triangle(u - 3, width),
        _triangle(u - 4, width),
        _triangle(u - 5, width),
        _triangle(u - 6, width),
        _triangle(u - 7, width),
    )


@inline
def _span(table: np.ndarray, first: int, end: int, count: int) -> tuple[int, int]:
    """An extent as indices. They stay on the detector even if a wild flow has overflowed."""
    return max(int(peek(table, first)), 0), min(int(peek(table, end)), count)


@inline
def _touch(
    detector: np.ndarray, at: int, weights: tuple[Tile, ...], gain: Tile, total: Tile, adds: bool
) -> Tile:
    """Add a tile to a run of the detector, or else add what it reads there to its `total`."""
    if adds:
        add_sums(detector, at, weights, gain)
        return total
    return total + gain * weighed(detector, at, weights)


@inline
def _through_views(
    tile: tuple[Path, tuple[Tile, Tile], np.ndarray, int],
    rays: tuple[np.ndarray, np.ndarray, np.ndarray],
    beam: Beam,
    adds: bool,
) -> Tile:
    """`_touch` all cells under a tile, in each view of a stretch."""
    (path, amount, table, z), (detector, views, stretch) = tile, rays
    (_, n_rows, pitch), count, total = detector.shape, views.shape[1], full(0)
    for k, view in enumerate(range(stretch[0], stretch[1])):
        when = peek(views, view + 2 * count)
        u, v, zoom = _land(path, (peek(views, view), peek(views, view + count), when), beam)
        gain = (amount[0] + when * amount[1]) * peek(table, _SCALE + k) * zoom
        if beam.interpolates or beam.cone:
            gain *= zoom
        if beam.interpolates:
            v = min(max(v, 0), n_rows - 1)
        column, end = _span(table, _LEFT + k, _RIGHT + k, pitch - RUN)
        while column < end:
            weights, at = _run(u - column, peek(table, _WIDTH + k)), view * n_rows * pitch + column
            if beam.crosses_rows:
                for row in range(*_span(table, _TOP + k, _BOTTOM + k, n_rows)):
                    share = gain * _triangle(v - row, peek(table, _HEIGHT + k))
                    total = _touch(detector, at + row * pitch, weights, share, total, adds)
            else:
                total = _touch(detector, at + z * pitch, weights, gain, total, adds)
            column += RUN
    return total


@inline
def _visit(
    at: tuple[int, int, int],
    values: Tile,
    image: np.ndarray,
    nodes: np.ndarray,
    rays: tuple[np.ndarray, np.ndarray, np.ndarray],
    beam: Beam,
    table: np.ndarray,
    adds: bool,
) -> Tile:
    """Take the tile of an image that starts `at` a pixel through a stretch, times its `values`."""
    detector, views, stretch = rays
    path, amount, rise = _follow(nodes, stretch, beam, image.shape[2], at)
    _outline(table, path, rise, views, stretch, beam, (detector.shape[1], detector.shape[2] - RUN))
    tile = path, (amount[0] * values, amount[1] * values), table, at[0]
    # The branches are alike. In each the compiler knows the beam, and drops what it does not need.
    if beam.curvature:
        return _through_views(tile, rays, beam, adds)
    if beam.crosses_rows:
        return _through_views(tile, rays, _parallel(beam, True), adds)
    return _through_views(tile, rays, _parallel(beam, False), adds)


@inline
def _parallel(beam: Beam, crosses_rows: bool) -> Beam:
    center, row, top, _, _, _, swells, interpolates = beam
    return Beam(center, row, top, 0.0, False, crosses_rows, swells, interpolates)


@kernel
def scatter(
    image: np.ndarray,
    nodes: np.ndarray,
    stretch: np.ndarray,
    views: np.ndarray,
    beam: Beam,
    detector: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Add slices `first` to `stop` of the image to the detector, in the views of a stretch."""
    table, spare = np.empty(_TABLE, np.float32), np.empty(SIZE, np.float32)
    rays = detector, views, stretch
    for z in range(first, stop):
        for y in range(0, image.shape[1], SIDE):
            for x in range(0, image.shape[2], SIDE):
                values = read_tile(image, z, y, x, spare)
                if highest(abs(values)):  # air casts no shadow
                    _visit((z, y, x), values, image, nodes, rays, beam, table, True)


@kernel
def gather(
    detector: np.ndarray,
    nodes: np.ndarray,
    stretches: np.ndarray,
    views: np.ndarray,
    beam: Beam,
    image: np.ndarray,
    wanted: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Add what the views see to the rows of tiles `first` to `stop`, counted through all slices.

    Only pixels where the `(1, y, x)` mask `wanted` is 1 are filled.
    """
    table, spare = np.empty(_TABLE, np.float32), np.empty(SIZE, np.float32)
    for stretch in stretches:
        rays = detector, views, stretch
        for line in range(first, stop):
            z, y = divmod(line, -(-image.shape[1] // SIDE))
            y *= SIDE
            for x in range(0, image.shape[2], SIDE):
                mask = read_tile(wanted, 0, y, x, spare)
                if highest(mask):
                    seen = _visit((z, y, x), mask, image, nodes, rays, beam, table, False)
                    write_tile(image, z, y, x, read_tile(image, z, y, x, spare) + seen)
