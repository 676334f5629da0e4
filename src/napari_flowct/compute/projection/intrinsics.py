"""The steps that touch the detector, in forms that the compiler does not find by itself.

All work on flat, C-contiguous arrays and check no bounds.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

RUN, WINDOW = 16, 32

_INDEX = ir.IntType(32)


def _pointer(call: tuple[Any, ...], k: int, kind: ir.Type, offset: int = 0) -> Any:
    """A pointer to `kind`, at argument k + 1 (and an offset) into the array that is argument k."""
    context, builder, signature, arguments = call
    data = context.make_array(signature.args[k])(context, builder, arguments[k]).data
    element = builder.gep(builder.gep(data, [arguments[k + 1]]), [_INDEX(offset)])
    return builder.bitcast(element, kind.as_pointer())


def _load(call: tuple[Any, ...], k: int, kind: ir.Type, offset: int = 0) -> Any:
    return call[1].load(_pointer(call, k, kind, offset), align=4, typ=kind)


def _pair_operation(add: bool) -> Any:
    """`target[i:i+2] = source[j:j+2]`, or `+=`, on float32 as one 64-bit operation."""

    def define(context: Any, target: Any, i: Any, source: Any, j: Any) -> Any:
        def generate(*call: Any) -> None:
            builder, pair = call[1], ir.VectorType(ir.FloatType(), 2)
            value = _load(call, 2, pair)
            if add:
                value = builder.fadd(value, _load(call, 0, pair))
            builder.store(value, _pointer(call, 0, pair), align=4)

        return types.void(target, types.intp, source, types.intp), generate

    return intrinsic(define)


add_pair, copy_pair = _pair_operation(add=True), _pair_operation(add=False)


def _define_copy_run(
    context: Any, target: Any, i: Any, source: Any, j: Any, cells: Any, k: Any, first: Any
) -> Any:
    """`copy_pair` for the `RUN` cells from k on, if they lie within the `WINDOW` from `first`.

    `source[j]` is cell `first`. The window is loaded into registers and permuted, which is several
    times as fast as loading each pair. Returns False, having done nothing, if a cell lies outside
    or the processor has no such permutes.
    """

    def generate(*call: Any) -> Any:
        context, builder, _, arguments = call
        if "+avx512f" not in context.codegen().magic_tuple()[2].split(","):
            return context.get_constant(types.boolean, False)
        indices, floats = ir.VectorType(_INDEX, RUN), ir.VectorType(ir.FloatType(), RUN)

        def spread(value: Any) -> Any:
            return builder.shuffle_vector(
                builder.insert_element(indices(None), value, _INDEX(0)),
                indices(None),
                indices(None),
            )

        offsets = builder.sub(_load(call, 4, indices), spread(builder.trunc(arguments[6], _INDEX)))
        outside = builder.icmp_unsigned(">=", offsets, spread(_INDEX(WINDOW)))
        inside = builder.icmp_unsigned(
            "==", builder.bitcast(outside, ir.IntType(RUN)), ir.IntType(RUN)(0)
        )
        with builder.if_then(inside, likely=True):
            kind = ir.FunctionType(floats, [floats, indices, floats])
            permute = builder.module.declare_intrinsic(
                "llvm.x86.avx512.vpermi2var.ps.512", fnty=kind
            )
            left, right = (
                builder.call(
                    permute, [_load(call, 2, floats, at), offsets, _load(call, 2, floats, at + RUN)]
                )
                for at in (0, 1)
            )
            zipped = [lane + side for lane in range(RUN) for side in (0, RUN)]
            pairs = builder.shuffle_vector(left, right, ir.VectorType(_INDEX, 2 * RUN)(zipped))
            builder.store(pairs, _pointer(call, 0, pairs.type), align=4)
        return inside

    index = types.intp
    return types.boolean(target, index, source, index, cells, index, index), generate


copy_run: Any = intrinsic(_define_copy_run)
