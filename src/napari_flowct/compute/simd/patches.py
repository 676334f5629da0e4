"""Images and maps, a tile at a time: the steps that projecting and warping share.

A map is known at nodes that lie on the corners of the tiles, in every `SIDE`-th slice, and is
linear between them along each axis.
"""

import numpy as np

from napari_flowct.compute.simd.jit import float32, inline
from napari_flowct.compute.simd.tiles import (
    RUN,
    SIDE,
    SIZE,
    Tile,
    full,
    load,
    load_rows,
    store_rows,
)
from napari_flowct.compute.simd.vectors import peek

#: Each pixel's row and column within its tile.
ROWS, COLUMNS = np.indices((SIDE, SIDE), np.float32).reshape(2, SIZE)

#: A coordinate of a map over a tile, then its derivatives along z, y and x.
Sheet = tuple[Tile, Tile, Tile, Tile]


def node_axes(shape: tuple[int, ...]) -> list[np.ndarray]:
    """The pixel positions of the nodes that enclose an image."""
    return [np.arange(0, n + SIDE, SIDE) for n in shape]


@inline
def _plane(nodes: np.ndarray, corner: int) -> tuple[Tile, Tile, Tile]:
    below, step = corner + nodes.shape[-1], float32(1 / SIDE)
    origin, rows, columns = peek(nodes, corner), load(ROWS, 0), load(COLUMNS, 0)
    down, right = (peek(nodes, below) - origin) * step, (peek(nodes, corner + 1) - origin) * step
    twist = ((peek(nodes, below + 1) - peek(nodes, below)) * step - right) * step
    along_y = down + twist * columns
    return origin + right * columns + along_y * rows, along_y, right + twist * rows


@inline
def sheet(nodes: np.ndarray, field: int, z: int, y: int, x: int) -> Sheet:
    """One of the `(..., z, y, x)` fields of nodes, over the tile that starts at a pixel.

    The map of a single slice has one layer of nodes.
    """
    layers, ny, nx = nodes.shape[-3:]
    corner = ((field * layers + z // SIDE) * ny + y // SIDE) * nx + x // SIDE
    value, along_y, along_x = _plane(nodes, corner)
    if layers == 1:
        return value, full(0), along_y, along_x
    next_value, next_y, next_x = _plane(nodes, corner + ny * nx)
    rise, share = next_value - value, float32(z % SIDE / SIDE)
    return (
        value + share * rise,
        rise * (1 / SIDE),
        along_y + share * (next_y - along_y),
        along_x + share * (next_x - along_x),
    )


@inline
def displacement(
    nodes: np.ndarray, moment: int, z: int, y: int, x: int
) -> tuple[Sheet, Sheet, Sheet]:
    """The three components of `(moment, component, z, y, x)` nodes. Without a third, z is 0."""
    count, zero = nodes.shape[1], full(0)
    last = (moment + 1) * count - 1
    rise = sheet(nodes, last - 2, z, y, x) if count == 3 else (zero, zero, zero, zero)
    return rise, sheet(nodes, last - 1, z, y, x), sheet(nodes, last, z, y, x)


@inline
def jacobian_determinant(moved: tuple[Sheet, Sheet, Sheet]) -> Tile:
    """By how much a displacement enlarges each pixel: the determinant of the map's Jacobian."""
    (_, z_z, z_y, z_x), (_, y_z, y_y, y_x), (_, x_z, x_y, x_x) = moved
    y_y, x_x = y_y + 1, x_x + 1
    return (
        (z_z + 1) * (y_y * x_x - y_x * x_y)
        - z_y * (y_z * x_x - y_x * x_z)
        + z_x * (y_z * x_y - y_y * x_z)
    )


@inline
def weighed(array: np.ndarray, index: int, weights: tuple[Tile, ...]) -> Tile:
    """The sum of `array[index + k] * weights[k]` over a run of the flat array."""
    total = full(0)
    for k in range(RUN):
        total += peek(array, index + k) * weights[k]
    return total


@inline
def read_tile(image: np.ndarray, z: int, y: int, x: int, spare: np.ndarray) -> Tile:
    """A tile of a volume, with zeros past the edge. `spare` is room for `SIZE` values."""
    _, ny, nx = image.shape
    if y + SIDE <= ny and x + SIDE <= nx:
        return load_rows(image, (z * ny + y) * nx + x, nx)
    for k in range(SIZE):
        j, i = y + k // SIDE, x + k % SIDE
        spare[k] = image[z, j, i] if j < ny and i < nx else 0
    return load(spare, 0)


@inline
def write_tile(image: np.ndarray, z: int, y: int, x: int, tile: Tile) -> None:
    """The reverse of `read_tile`."""
    _, ny, nx = image.shape
    if y + SIDE <= ny and x + SIDE <= nx:
        store_rows(image, (z * ny + y) * nx + x, nx, tile)
        return
    for k in range(SIZE):
        j, i = y + k // SIDE, x + k % SIDE
        if j < ny and i < nx:
            image[z, j, i] = tile[k]
