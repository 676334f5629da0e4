"""A number type for kernels: 4 by 4 float32 values, held in vector registers.

Arithmetic, `abs`, `min`, `max` and inequalities (which give 1 or 0) act on all 16 values, and take
plain numbers too. `tile[i]` reads one value, counted row by row. The compiler splits a tile over
whatever vectors the processor has. Tiles live in variables and tuples: a list would misalign them.

Functions that take an array and an index treat the array as flat. It must be C-contiguous float32,
and no bounds are checked.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types

from napari_flowct.compute.simd.internals import (
    get_or_insert_function,
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
    unpack_tuple,
)

SIDE, SIZE = 4, 16
#: So many neighboring values of an array are weighed at once: about what a tile's shadow covers.
RUN = 8

Tile: TypeAlias = Any

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_VECTOR, _ROW = ir.VectorType(_FLOAT, SIZE), ir.VectorType(_FLOAT, SIDE)
_FAST = ("fast",)


class _TileType(types.Type):
    def __init__(self) -> None:
        super().__init__("Tile")


_TILE = _TileType()
register_model(_TileType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(lanes))(lanes))


def _tiles(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each plain number repeated to fill a tile."""

    def filled(value: Any, kind: Any) -> Any:
        number = context.cast(builder, value, kind, types.float32)
        first = builder.insert_element(_VECTOR(None), number, _INDEX(0))
        return _shuffle(builder, first, first, [0] * SIZE)

    pairs = zip(arguments, signature.args, strict=True)
    return [value if kind == _TILE else filled(value, kind) for value, kind in pairs]


def _call(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = get_or_insert_function(builder.module, kind, f"llvm.{name}.v{SIZE}f32")
    return builder.call(function, arguments, fastmath=_FAST)


def _define_binary(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    def result_type(a: Any, b: Any) -> Any:
        fits = all(isinstance(kind, _TileType | types.Number) for kind in (a, b))
        return _TILE if fits and _TILE in (a, b) else None

    type_callable(function)(lambda context: result_type)
    for kinds in (_TileType, _TileType), (_TileType, types.Number), (types.Number, _TileType):
        lower_builtin(function, *kinds)(lambda *call: emit(call[1], *_tiles(*call)))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=_FAST)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(sign, a, b), _VECTOR)


_BINARY: dict[tuple[Any, ...], Callable[..., Any]] = {
    (operator.add, operator.iadd): _arithmetic("fadd"),
    (operator.sub, operator.isub): _arithmetic("fsub"),
    (operator.mul, operator.imul): _arithmetic("fmul"),
    (operator.truediv, operator.itruediv): _arithmetic("fdiv"),
    (operator.lt,): _comparison("<"),
    (operator.le,): _comparison("<="),
    (operator.gt,): _comparison(">"),
    (operator.ge,): _comparison(">="),
    (min,): lambda builder, a, b: _call(builder, "minnum", _VECTOR, a, b),
    (max,): lambda builder, a, b: _call(builder, "maxnum", _VECTOR, a, b),
}
for _functions, _emit in _BINARY.items():
    for _function in _functions:
        _define_binary(_function, _emit)

type_callable(abs)(lambda context: lambda tile: _TILE if tile == _TILE else None)
lower_builtin(abs, _TileType)(lambda *call: _call(call[1], "fabs", _VECTOR, *call[3]))


type_callable(operator.getitem)(
    lambda context: lambda tile, i: types.float32 if tile == _TILE else None
)
lower_builtin(operator.getitem, _TileType, types.Integer)(
    lambda *call: call[1].extract_element(*call[3])
)


def _primitive(define: Callable[..., Any]) -> Any:
    return intrinsic(define)


def _pointer(call: tuple[Any, ...], kind: ir.Type, rows: int = 0) -> Any:
    """A pointer to `kind`, for a call whose arguments start with an array, an index and a pitch."""
    context, builder, signature, (array, index, *others) = call
    if rows:
        index = builder.add(index, builder.mul(others[0], index.type(rows)))
    data = context.make_array(signature.args[0])(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float32


@_primitive
def full(context: Any, number: Any) -> Any:
    """A tile with one value throughout."""
    return _TILE(number), lambda *call: _tiles(*call)[0]


@_primitive
def load(context: Any, array: Any, index: Any) -> Any:
    """`array[index : index + SIZE]`."""

    def generate(*call: Any) -> Any:
        return call[1].load(_pointer(call, _VECTOR), align=4, typ=_VECTOR)

    return (_TILE(array, types.intp), generate) if _is_flat(array) else None


@_primitive
def store(context: Any, array: Any, index: Any, tile: Any) -> Any:
    """`array[index : index + SIZE] = tile`."""

    def generate(*call: Any) -> None:
        call[1].store(call[3][2], _pointer(call, _VECTOR), align=4)

    return (types.void(array, types.intp, _TILE), generate) if _is_flat(array) else None


@_primitive
def peek(context: Any, array: Any, index: Any) -> Any:
    """`array[index]`."""

    def generate(*call: Any) -> Any:
        return call[1].load(_pointer(call, _FLOAT), typ=_FLOAT)

    return (types.float32(array, types.intp), generate) if _is_flat(array) else None


@_primitive
def load_rows(context: Any, array: Any, index: Any, pitch: Any) -> Any:
    """The tile whose rows start at `index` and then `pitch` apart."""

    def generate(*call: Any) -> Any:
        builder = call[1]
        a, b, c, d = (builder.load(_pointer(call, _ROW, k), align=4, typ=_ROW) for k in range(SIDE))
        upper, lower = (_shuffle(builder, *pair, list(range(RUN))) for pair in ((a, b), (c, d)))
        return _shuffle(builder, upper, lower, list(range(SIZE)))

    return (_TILE(array, types.intp, types.intp), generate) if _is_flat(array) else None


@_primitive
def store_rows(context: Any, array: Any, index: Any, pitch: Any, tile: Any) -> Any:
    """The reverse of `load_rows`."""

    def generate(*call: Any) -> None:
        builder, tile = call[1], call[3][3]
        for k in range(SIDE):
            row = _shuffle(builder, tile, tile, list(range(SIDE * k, SIDE * (k + 1))))
            builder.store(row, _pointer(call, _ROW, k), align=4)

    signature = types.void(array, types.intp, types.intp, _TILE)
    return (signature, generate) if _is_flat(array) else None


@_primitive
def lowest(context: Any, tile: Any) -> Any:
    return types.float32(_TILE), partial(_reduce, "fmin")


@_primitive
def highest(context: Any, tile: Any) -> Any:
    return types.float32(_TILE), partial(_reduce, "fmax")


def _reduce(name: str, *call: Any) -> Any:
    return _call(call[1], f"vector.reduce.{name}", _FLOAT, *call[3])


@_primitive
def add_sums(context: Any, array: Any, index: Any, weights: Any, tile: Any) -> Any:
    """`array[index + k] += sum(weights[k] * tile)` for the `RUN` tiles of weights."""

    def generate(*call: Any) -> None:
        _, builder, _, (_, _, weights, tile) = call
        parts = [builder.fmul(w, tile, flags=_FAST) for w in unpack_tuple(builder, weights)]

        def merged(a: Any, b: Any, low: list[int], step: int) -> Any:
            high = [lane + step for lane in low]
            return builder.fadd(_shuffle(builder, a, b, low), _shuffle(builder, a, b, high))

        # Each round adds pairs of lanes and packs two tiles into one. The first two stay within
        # groups of four lanes, which is quick on every processor.
        within = [row + k for row in range(0, SIZE, SIDE) for k in (0, 2, SIZE, SIZE + 2)]
        while len(parts) > 2:
            parts = [merged(a, b, within, 1) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        upper = [row + k for row in (0, SIZE, SIDE, SIZE + SIDE) for k in range(SIDE)]
        rows = merged(parts[0], parts[1], upper, 2 * SIDE)
        sums = merged(rows, rows, list(range(RUN)), RUN)
        place = _pointer(call, sums.type)
        before = builder.load(place, align=4, typ=sums.type)
        builder.store(builder.fadd(before, sums), place, align=4)

    signature = types.void(array, types.intp, types.UniTuple(_TILE, RUN), _TILE)
    return (signature, generate) if _is_flat(array) else None
