"""The `vectors` that hold 4 by 4 pixels, counted row by row."""

from typing import Any, TypeAlias

from numba import types

from napari_flowct.compute.simd.internals import unpack_tuple
from napari_flowct.compute.simd.vectors import (
    FAST,
    VectorType,
    filler,
    is_flat,
    loader,
    pointer,
    primitive,
    shuffle,
)

SIDE, SIZE = 4, 16
#: So many neighboring values of an array are weighed at once: all that a tile's splines need.
RUN = 8

Tile: TypeAlias = Any

_TILE, _ROW = VectorType(SIZE), VectorType(SIDE).code

full, load = filler(_TILE), loader(_TILE)


def _rows(call: tuple[Any, ...]) -> list[Any]:
    """Pointers to a tile's rows, for a call with an array, an index and a pitch."""
    builder, pitch = call[1], call[3][2]
    return [pointer(call, _ROW, builder.mul(pitch, pitch.type(k))) for k in range(SIDE)]


@primitive
def load_rows(context: Any, array: Any, index: Any, pitch: Any) -> Any:
    """The tile whose rows start at `index` and then `pitch` apart."""

    def generate(*call: Any) -> Any:
        builder = call[1]
        a, b, c, d = (builder.load(row, align=4, typ=_ROW) for row in _rows(call))
        upper, lower = (shuffle(builder, *pair, range(2 * SIDE)) for pair in ((a, b), (c, d)))
        return shuffle(builder, upper, lower, range(SIZE))

    return (_TILE(array, types.intp, types.intp), generate) if is_flat(array) else None


@primitive
def store_rows(context: Any, array: Any, index: Any, pitch: Any, tile: Any) -> Any:
    """The reverse of `load_rows`."""

    def generate(*call: Any) -> None:
        builder, tile = call[1], call[3][3]
        for k, row in enumerate(_rows(call)):
            values = shuffle(builder, tile, tile, range(SIDE * k, SIDE * (k + 1)))
            builder.store(values, row, align=4)

    signature = types.void(array, types.intp, types.intp, _TILE)
    return (signature, generate) if is_flat(array) else None


@primitive
def add_sums(context: Any, array: Any, index: Any, weights: Any, tile: Any) -> Any:
    """`array[index + k] += sum(weights[k] * tile)` for the `RUN` tiles of weights."""

    def generate(*call: Any) -> None:
        _, builder, _, (_, _, weights, tile) = call
        parts = [builder.fmul(w, tile, flags=FAST) for w in unpack_tuple(builder, weights)]

        def merged(a: Any, b: Any, low: list[int], step: int) -> Any:
            high = [lane + step for lane in low]
            return builder.fadd(shuffle(builder, a, b, low), shuffle(builder, a, b, high))

        # Each round adds pairs of lanes and packs two tiles into one. The first two stay within
        # groups of four lanes, which is quick on every processor.
        within = [row + k for row in range(0, SIZE, SIDE) for k in (0, 2, SIZE, SIZE + 2)]
        while len(parts) > 2:
            parts = [merged(a, b, within, 1) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        upper = [row + k for row in (0, SIZE, SIDE, SIZE + SIDE) for k in range(SIDE)]
        rows = merged(parts[0], parts[1], upper, 2 * SIDE)
        sums = merged(rows, rows, list(range(RUN)), RUN)
        place = pointer(call, sums.type)
        before = builder.load(place, align=4, typ=sums.type)
        builder.store(builder.fadd(before, sums), place, align=4)

    signature = types.void(array, types.intp, types.UniTuple(_TILE, RUN), _TILE)
    return (signature, generate) if is_flat(array) else None
