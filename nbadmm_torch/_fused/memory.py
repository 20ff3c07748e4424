"""Moving lanes between registers and contiguous arrays."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from nbadmm_torch._fused.lanes import INDEX, WIDTH, LanesType, call_llvm, index_vector, splat

_REVERSED = range(WIDTH - 1, -1, -1)


def _place(context: Any, builder: Any, kinds: Any, values: Any, backwards: bool) -> tuple[Any, Any, Any]:
    """For a row and an index: the address of the lanes there, whether all lie in the row, and which do.

    If `backwards`, the index counts from the row's end, and the lanes lie before it.
    """
    row, k = context.make_array(kinds[0])(context, builder, values[0]), values[1]
    vector = context.get_value_type(LanesType(kinds[0].dtype))
    left = builder.sub(row.nitems, k)
    distances = index_vector(_REVERSED if backwards else range(WIDTH))
    inside = builder.icmp_signed("<", distances, splat(builder, builder.trunc(left, INDEX)))
    first = builder.sub(left, left.type(WIDTH)) if backwards else k
    address = builder.bitcast(builder.gep(row.data, [first]), vector.as_pointer())
    return address, builder.icmp_signed(">=", left, left.type(WIDTH)), inside


def _reverse(builder: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(lanes, lanes, index_vector(_REVERSED))


def _define_load(row: Any, backwards: bool) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, whole, inside = _place(context, builder, signature.args, values, backwards)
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
        return _reverse(builder, result) if backwards else result

    return (LanesType(row.dtype)(row, types.intp), emit) if row.layout == "C" else None


def _define_store(row: Any, x: Any, backwards: bool) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, whole, inside = _place(context, builder, signature.args, values, backwards)
        lanes = _reverse(builder, values[2]) if backwards else values[2]
        with builder.if_else(whole, likely=True) as (then, otherwise):
            with then:
                builder.store(lanes, address, align=1)
            with otherwise:
                call_llvm(builder, "masked.store", ir.VoidType(), lanes, address, INDEX(1), inside)

    return (types.none(row, types.intp, x), emit) if (row.layout, row.dtype) == ("C", x.dtype) else None


@intrinsic
def load(_: Any, row: Any, k: Any) -> Any:
    """The lanes from index `k` of a contiguous row. Those beyond its end are zero."""
    return _define_load(row, backwards=False)


@intrinsic
def store(_: Any, row: Any, k: Any, x: Any) -> Any:
    """Write the lanes from index `k` of a contiguous row, as far as its end."""
    return _define_store(row, x, backwards=False)


@intrinsic
def load_backwards(_: Any, row: Any, k: Any) -> Any:
    """As `load` would on `row[::-1]`."""
    return _define_load(row, backwards=True)


@intrinsic
def store_backwards(_: Any, row: Any, k: Any, x: Any) -> Any:
    """As `store` would on `row[::-1]`."""
    return _define_store(row, x, backwards=True)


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
