"""Moving lanes between registers and contiguous arrays."""

import itertools
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from nbadmm_torch._fused.lanes import INDEX, WIDTH, LanesType, call_llvm, index_vector, splat


def _place(context: Any, builder: Any, kinds: Any, values: Any) -> tuple[Any, Any, Any]:
    """For a row and an index: the address of the lanes there, whether all lie in the row, and which do."""
    row, k = context.make_array(kinds[0])(context, builder, values[0]), values[1]
    vector = context.get_value_type(LanesType(kinds[0].dtype))
    left = builder.sub(row.nitems, k)
    inside = builder.icmp_signed("<", index_vector(range(WIDTH)), splat(builder, builder.trunc(left, INDEX)))
    address = builder.bitcast(builder.gep(row.data, [k]), vector.as_pointer())
    return address, builder.icmp_signed(">=", left, left.type(WIDTH)), inside


@intrinsic
def load(_: Any, row: Any, k: Any) -> Any:
    """The lanes from index `k` of a contiguous row. Those beyond its end are zero."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, whole, inside = _place(context, builder, signature.args, values)
        vector, sources = context.get_value_type(signature.return_type), []
        with builder.if_else(whole, likely=True) as (then, otherwise):  # Masks are slow on some processors.
            with then:
                sources.append((builder.load(address, align=1), builder.block))
            with otherwise:
                part = call_llvm(builder, "masked.load", vector, address, INDEX(1), inside, vector(None))
                sources.append((part, builder.block))
        result = builder.phi(vector)
        for source in sources:
            result.add_incoming(*source)
        return result

    return (LanesType(row.dtype)(row, types.intp), emit) if row.layout == "C" else None


@intrinsic
def store(_: Any, row: Any, k: Any, x: Any) -> Any:
    """Write the lanes from index `k` of a contiguous row, as far as its end."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, whole, inside = _place(context, builder, signature.args, values)
        with builder.if_else(whole, likely=True) as (then, otherwise):
            with then:
                builder.store(values[2], address, align=1)
            with otherwise:
                call_llvm(builder, "masked.store", ir.VoidType(), values[2], address, INDEX(1), inside)

    return (types.none(row, types.intp, x), emit) if (row.layout, row.dtype) == ("C", x.dtype) else None


def _slot(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    data = context.make_array(kinds[0])(context, builder, values[0]).data
    return builder.gep(
        builder.bitcast(data, context.get_value_type(LanesType(kinds[0].dtype)).as_pointer()), values[1:2]
    )


@intrinsic
def get(_: Any, scratch: Any, index: Any) -> Any:
    """The lanes of that index in an array of whole lanes. Unlike `load`, it does not look for the end."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_slot(context, builder, signature.args, values), align=1)

    return (LanesType(scratch.dtype)(scratch, types.intp), emit) if scratch.layout == "C" else None


@intrinsic
def put(_: Any, scratch: Any, index: Any, x: Any) -> Any:
    """The same in place of `store`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _slot(context, builder, signature.args, values), align=1)

    return (
        (types.none(scratch, types.intp, x), emit)
        if (scratch.layout, scratch.dtype) == ("C", x.dtype)
        else None
    )


@intrinsic
def transpose(_: Any, square: Any, out: Any) -> Any:
    """The first WIDTH × WIDTH numbers of a contiguous array, a quarter at a time to fit in registers.

    Interleaving the first half of the rows with the second, log₂ times over, transposes a square.
    """
    side = WIDTH // 2

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, target = (context.make_array(square)(context, builder, x).data for x in values)
        pointer = ir.VectorType(context.get_value_type(square.dtype), side).as_pointer()
        halves = [
            ir.Constant(ir.VectorType(INDEX, side), [first + k // 2 + k % 2 * side for k in range(side)])
            for first in (0, side // 2)
        ]

        def address(data: Any, row: int, column: int) -> Any:
            return builder.bitcast(builder.gep(data, [INDEX(row * WIDTH + column)]), pointer)

        for top, left in itertools.product((0, side), repeat=2):
            rows = [builder.load(address(source, top + k, left), align=1) for k in range(side)]
            for _ in range(side.bit_length() - 1):
                pairs = zip(rows, rows[side // 2 :], strict=False)
                rows = [builder.shuffle_vector(a, b, half) for a, b in pairs for half in halves]
            for k, row in enumerate(rows):
                builder.store(row, address(target, left + k, top), align=1)

    return (types.none(square, out), emit) if square.layout == out.layout == "C" else None
