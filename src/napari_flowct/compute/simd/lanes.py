"""The `vectors` that hold one value for each of 8 views, and their runs of a detector's cells.

They fill one AVX2 register, or two of SSE or NEON.
"""

from functools import partial, reduce
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types

from napari_flowct.compute.simd.internals import unpack_tuple
from napari_flowct.compute.simd.vectors import (
    FAST,
    INDEX,
    VectorType,
    call_llvm,
    filler,
    is_flat,
    loader,
    pointer,
    primitive,
    repeated,
    shuffle,
)

LANES = 8

Lanes: TypeAlias = Any

_LANES = VectorType(LANES)
_FLOATS, _INTEGERS = _LANES.code, ir.VectorType(INDEX, LANES)

full_lanes, load_lanes = filler(_LANES), loader(_LANES)


@primitive
def positive(context: Any, lanes: Any) -> Any:
    """`max(lanes, 0)`. The floats are compared as integers, which more units can do."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], _INTEGERS)
        return builder.bitcast(call_llvm(builder, "smax", _INTEGERS, bits, _INTEGERS(0)), _FLOATS)

    return _LANES(_LANES), generate


@primitive
def whole(context: Any, lanes: Any) -> Any:
    """Without the fractions."""
    return _LANES(_LANES), lambda *call: call[1].sitofp(
        call[1].fptosi(call[3][0], _INTEGERS), _FLOATS
    )


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Only the last of the three rounds crosses groups of four lanes, which is slower."""
    for step, low, high in (
        (1, [0, 8, 1, 9, 4, 12, 5, 13], 2),
        (2, [0, 1, 8, 9, 4, 5, 12, 13], 2),
        (4, [0, 1, 2, 3, 8, 9, 10, 11], 4),
    ):
        rows = rows.copy()
        for k in (k for k in range(LANES) if not k & step):
            a, b = rows[k], rows[k + step]
            rows[k] = shuffle(builder, a, b, low)
            rows[k + step] = shuffle(builder, a, b, [lane + high for lane in low])
    return [rows[k] for k in (0, 2, 1, 3, 4, 6, 5, 7)]


def _vectors(call: tuple[Any, ...]) -> list[Any]:
    """Pointers to `LANES` successive vectors, for a call that starts with an array and an index."""
    return [pointer(call, _FLOATS, call[3][1].type(LANES * k)) for k in range(LANES)]


@primitive
def sums(context: Any, array: Any, index: Any) -> Any:
    """The sum of each of `LANES` successive vectors of the array."""

    def generate(*call: Any) -> Any:
        builder = call[1]
        values = [builder.load(place, align=4, typ=_FLOATS) for place in _vectors(call)]
        return reduce(partial(builder.fadd, flags=FAST), _transposed(builder, values))

    return (_LANES(array, types.intp), generate) if is_flat(array) else None


def _runs(call: tuple[Any, ...]) -> list[Any]:
    """Pointers to each lane's run, for a call to `read_runs` or `add_runs`."""
    context, builder, signature, (_, _, detector, views, row, column) = call
    array = context.make_array(signature.args[2])(context, builder, detector)
    (_, n_rows, pitch), (first, stop) = (unpack_tuple(builder, t) for t in (array.shape, views))
    number = pitch.type

    def lanes_of(value: Any) -> Any:
        return repeated(builder, builder.trunc(value, INDEX), LANES)

    def within(values: Any, count: Any, spare: int) -> Any:
        last = lanes_of(builder.sub(count, number(spare)))
        return call_llvm(builder, "umin", _INTEGERS, builder.fptosi(values, _INTEGERS), last)

    size, later = builder.mul(n_rows, pitch), builder.sub(builder.sub(stop, first), number(1))
    view = call_llvm(builder, "umin", _INTEGERS, _INTEGERS(list(range(LANES))), lanes_of(later))
    line = builder.add(builder.mul(view, lanes_of(n_rows)), within(row, n_rows, 1))
    cells = builder.add(builder.mul(line, lanes_of(pitch)), within(column, pitch, LANES))
    start, runs = builder.gep(array.data, [builder.mul(first, size)]), []
    for lane in range(LANES):
        cell = builder.zext(builder.extract_element(cells, INDEX(lane)), number)
        runs.append(builder.bitcast(builder.gep(start, [cell]), _FLOATS.as_pointer()))
    return runs


def _signature(array: Any, detector: Any) -> Any:
    views = types.UniTuple(types.intp, 2)
    fits = is_flat(array) and is_flat(detector) and detector.ndim == 3
    return types.void(array, types.intp, detector, views, _LANES, _LANES) if fits else None


@primitive
def read_runs(
    context: Any, array: Any, index: Any, detector: Any, views: Any, row: Any, column: Any
) -> Any:
    """Fill `LANES` vectors of the array, the k-th with `detector[view, row, column + k]`.

    `views` are the first, and an end that the lanes stay short of. A row or a run that would leave
    the detector is replaced by the last, so that no wild flow can reach other memory.
    """

    def generate(*call: Any) -> None:
        builder, vectors, runs = call[1], _vectors(call), _runs(call)
        values = [builder.load(run, align=4, typ=_FLOATS) for run in runs]
        for value, place in zip(_transposed(builder, values), vectors, strict=True):
            builder.store(value, place, align=4)

    return _signature(array, detector), generate


@primitive
def add_runs(
    context: Any, array: Any, index: Any, detector: Any, views: Any, row: Any, column: Any
) -> Any:
    """The transpose of `read_runs`: add the vectors to the detector."""

    def generate(*call: Any) -> None:
        builder, vectors, runs = call[1], _vectors(call), _runs(call)
        values = [builder.load(place, align=4, typ=_FLOATS) for place in vectors]
        for value, run in zip(_transposed(builder, values), runs, strict=True):
            before = builder.load(run, align=4, typ=_FLOATS)
            builder.store(builder.fadd(before, value), run, align=4)

    return _signature(array, detector), generate
