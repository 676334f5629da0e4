"""Number types for kernels: several float32 values, held in vector registers.

Arithmetic, `abs`, `min`, `max` and inequalities (which give 1 or 0) act on all values, and take
plain numbers too. `vector[i]` reads one value. The compiler splits a vector over whatever registers
the processor has. Vectors live in variables and tuples: a list would misalign them.

Functions that take an array and an index treat the array as flat. It must be C-contiguous float32,
and no bounds are checked. The two types are in `tiles` and `lanes`.
"""

import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types

from napari_flowct.compute.simd.internals import (
    get_or_insert_function,
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

FLOAT, INDEX = ir.FloatType(), ir.IntType(32)
FAST = ("fast",)


class VectorType(types.Type):
    def __init__(self, size: int) -> None:
        self.size = size
        super().__init__(f"Vector{size}")

    @property
    def code(self) -> ir.VectorType:
        return ir.VectorType(FLOAT, self.size)


register_model(VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.code))


def primitive(define: Callable[..., Any]) -> Any:
    """A function for kernels. `define` gives its signature, and what generates its code."""
    return intrinsic(define)


def shuffle(builder: Any, a: Any, b: Any, lanes: Iterable[int]) -> Any:
    picks = list(lanes)
    return builder.shuffle_vector(a, b, ir.VectorType(INDEX, len(picks))(picks))


def repeated(builder: Any, value: Any, size: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, size)(None), value, INDEX(0))
    return shuffle(builder, first, first, [0] * size)


def call_llvm(builder: Any, name: str, result: ir.Type, *arguments: Any) -> Any:
    """Call one of LLVM's functions, in its form for vectors like the first argument."""
    given = arguments[0].type
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.{name}.v{given.count}{given.element.intrinsic_name}"
    function = get_or_insert_function(builder.module, kind, name)
    return builder.call(function, arguments, fastmath=FAST if given.element == FLOAT else ())


def pointer(call: tuple[Any, ...], kind: ir.Type, offset: Any = None) -> Any:
    """A pointer to `kind`, for a call whose arguments start with an array and an index."""
    context, builder, signature, (array, index, *_) = call
    data = context.make_array(signature.args[0])(context, builder, array).data
    index = index if offset is None else builder.add(index, offset)
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float32


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments, with each plain number repeated to fill a vector like the result."""
    result = signature.return_type
    return [
        value
        if kind == result
        else repeated(builder, context.cast(builder, value, kind, types.float32), result.size)
        for value, kind in zip(arguments, signature.args, strict=True)
    ]


def _define_binary(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    def result_type(a: Any, b: Any) -> Any:
        kinds = [kind for kind in {a, b} if not isinstance(kind, types.Number)]
        return kinds[0] if len(kinds) == 1 and isinstance(kinds[0], VectorType) else None

    type_callable(function)(lambda context: result_type)
    for kinds in (VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType):
        lower_builtin(function, *kinds)(lambda *call: emit(call[1], *_vectors(*call)))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=FAST)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(sign, a, b), a.type)


_BINARY: dict[tuple[Any, ...], Callable[..., Any]] = {
    (operator.add, operator.iadd): _arithmetic("fadd"),
    (operator.sub, operator.isub): _arithmetic("fsub"),
    (operator.mul, operator.imul): _arithmetic("fmul"),
    (operator.truediv, operator.itruediv): _arithmetic("fdiv"),
    (operator.lt,): _comparison("<"),
    (operator.le,): _comparison("<="),
    (operator.gt,): _comparison(">"),
    (operator.ge,): _comparison(">="),
    (min,): lambda builder, a, b: call_llvm(builder, "minnum", a.type, a, b),
    (max,): lambda builder, a, b: call_llvm(builder, "maxnum", a.type, a, b),
}
for _functions, _emit in _BINARY.items():
    for _function in _functions:
        _define_binary(_function, _emit)

type_callable(abs)(lambda context: lambda a: a if isinstance(a, VectorType) else None)
lower_builtin(abs, VectorType)(lambda *call: call_llvm(call[1], "fabs", call[3][0].type, *call[3]))

type_callable(operator.getitem)(
    lambda context: lambda a, i: types.float32 if isinstance(a, VectorType) else None
)
lower_builtin(operator.getitem, VectorType, types.Integer)(
    lambda *call: call[1].extract_element(*call[3])
)


def filler(kind: VectorType) -> Any:
    """The function that makes a vector of this type with one value throughout."""
    return primitive(lambda context, number: (kind(number), lambda *call: _vectors(*call)[0]))


def loader(kind: VectorType) -> Any:
    """The function that makes a vector of this type from an array's values at an index."""

    def generate(*call: Any) -> Any:
        return call[1].load(pointer(call, kind.code), align=4, typ=kind.code)

    def define(context: Any, array: Any, index: Any) -> Any:
        return (kind(array, types.intp), generate) if is_flat(array) else None

    return primitive(define)


@primitive
def store(context: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector's values to the array, from the index on."""

    def generate(*call: Any) -> None:
        call[1].store(call[3][2], pointer(call, vector.code), align=4)

    return (types.void(array, types.intp, vector), generate) if is_flat(array) else None


@primitive
def peek(context: Any, array: Any, index: Any) -> Any:
    """`array[index]`."""

    def generate(*call: Any) -> Any:
        return call[1].load(pointer(call, FLOAT), typ=FLOAT)

    return (types.float32(array, types.intp), generate) if is_flat(array) else None


@primitive
def lowest(context: Any, vector: Any) -> Any:
    return types.float32(vector), partial(_reduce, "fmin")


@primitive
def highest(context: Any, vector: Any) -> Any:
    return types.float32(vector), partial(_reduce, "fmax")


def _reduce(name: str, *call: Any) -> Any:
    return call_llvm(call[1], f"vector.reduce.{name}", FLOAT, *call[3])
