"""A SIMD type for Numba: `WIDTH` neighbouring pixels that go through arithmetic as one value.

Kernels written with it read as the formula for one pixel, and keep every intermediate in registers.
LLVM splits a value over as many registers as the processor needs. A number that meets lanes takes
their precision, so literals never widen float32.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _features() -> str:
    """Those of the processor that Numba compiles for."""
    try:
        return (
            binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
        )
    except RuntimeError:
        return ""


# Two registers of float32, so that one's arithmetic hides the latency of the other's. More would spill.
WIDTH = 32 if "+avx512f" in _features() else 16

Lanes: TypeAlias = Any  # For annotations: real or boolean lanes, or a number that stands for them.
INDEX, _BIT = ir.IntType(32), ir.IntType(1)


class LanesType(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), WIDTH))


_MASK = LanesType(types.boolean)


def call_llvm(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    """Call an intrinsic of LLVM's. A name only has to be unique: LLVM puts its suffix right."""
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    name = f"llvm.{name}.{''.join(filter(str.isalnum, str(kind)))}"
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), operands)


def index_vector(values: Any) -> Any:
    return ir.Constant(ir.VectorType(INDEX, WIDTH), list(values))


def splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, WIDTH)(ir.Undefined), scalar, INDEX(0))
    return builder.shuffle_vector(first, first, index_vector([0] * WIDTH))


def _common(*kinds: types.Type) -> LanesType | None:
    return next((kind for kind in kinds if isinstance(kind, LanesType)), None)


def _promoted(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    common = _common(*kinds)
    assert common is not None
    return [
        value if kind == common else splat(builder, context.cast(builder, value, kind, common.dtype))
        for kind, value in zip(kinds, values, strict=True)
    ]


def _unary(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda x: _common(x))
    lower_builtin(function, LanesType)(lambda context, builder, signature, values: emit(builder, *values))


def _binary(function: Any, emit: Callable[..., Any], result: LanesType | None = None) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_promoted(context, builder, signature.args, values))

    type_callable(function)(lambda _: lambda x, y: _common(x, y) and (result or _common(x, y)))
    for scalar in (types.Number, types.Boolean):
        lower_builtin(function, LanesType, scalar)(lower)
        lower_builtin(function, scalar, LanesType)(lower)
    lower_builtin(function, LanesType, LanesType)(lower)


def _named(name: str) -> Callable[..., Any]:
    return lambda builder, *operands: call_llvm(builder, name, operands[0].type, *operands)


def _compared(relation: str) -> Callable[..., Any]:
    return lambda builder, x, y: builder.fcmp_ordered(relation, x, y)


_unary(operator.neg, ir.IRBuilder.fneg)
_unary(abs, _named("fabs"))
_unary(math.sqrt, _named("sqrt"))
_unary(math.floor, _named("floor"))
_binary(operator.add, ir.IRBuilder.fadd)
_binary(operator.iadd, ir.IRBuilder.fadd)
_binary(operator.sub, ir.IRBuilder.fsub)
_binary(operator.mul, ir.IRBuilder.fmul)
_binary(operator.truediv, ir.IRBuilder.fdiv)
_binary(operator.and_, ir.IRBuilder.and_)
_binary(math.copysign, _named("copysign"))
_binary(operator.lt, _compared("<"), _MASK)
_binary(operator.le, _compared("<="), _MASK)
_binary(operator.gt, _compared(">"), _MASK)
_binary(operator.ge, _compared(">="), _MASK)
# As in Python, these return x if either is NaN.
_binary(max, lambda builder, x, y: builder.select(builder.fcmp_ordered(">", y, x), y, x))
_binary(min, lambda builder, x, y: builder.select(builder.fcmp_ordered("<", y, x), y, x))


@intrinsic
def where(_: Any, mask: Any, x: Any, y: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(values[0], *_promoted(context, builder, (x, y), values[1:]))

    return (common := _common(x, y)) and common(mask, x, y), emit


@intrinsic
def any_of(_: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_llvm(builder, "vector.reduce.or", _BIT, *values)

    return types.boolean(mask), emit


@intrinsic
def total(_: Any, x: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,) = values
        for level in range(WIDTH.bit_length() - 1):
            partners = index_vector(lane ^ (1 << level) for lane in range(WIDTH))
            x = builder.fadd(x, builder.shuffle_vector(x, x, partners))
        return builder.extract_element(x, INDEX(0))

    return x.dtype(x), emit


@intrinsic
def filled(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of an array or of other lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return splat(builder, context.cast(builder, values[1], value, like.dtype))

    return LanesType(like.dtype)(like, value), emit


@intrinsic
def shifted(_: Any, before: Any, x: Any) -> Any:
    """The left neighbours of the lanes `x`, which follow the lanes `before`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.shuffle_vector(*values, index_vector(range(WIDTH - 1, 2 * WIDTH - 1)))

    return x(before, x), emit


@intrinsic
def swapped(_: Any, x: Any) -> Any:
    """Each even lane exchanged with the next."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.shuffle_vector(*values, *values, index_vector(lane ^ 1 for lane in range(WIDTH)))

    return x(x), emit


@intrinsic
def doubled(_: Any, x: Any) -> Any:
    """The first half of the lanes, each of them twice."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.shuffle_vector(*values, *values, index_vector(lane // 2 for lane in range(WIDTH)))

    return x(x), emit


@intrinsic
def is_even_lane(_: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return ir.Constant(ir.VectorType(_BIT, WIDTH), [1 - lane % 2 for lane in range(WIDTH)])

    return _MASK(), emit


@intrinsic
def limits(_: Any, x: Any) -> Any:
    """The `eps` and `tiny` of `numpy.finfo`."""
    info = np.finfo(str(x.dtype))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_constant_generic(builder, signature.return_type, (info.eps, info.tiny))

    return types.UniTuple(x.dtype, 2)(x), emit


def _layout(x: LanesType, vector: Any) -> tuple[Any, Any, Any]:
    """The integers as wide as `x`, and the values that its bits have as a step of the exponent and as 1.0."""
    info = np.finfo(str(x.dtype))
    step = 2.0**info.nmant
    return ir.VectorType(ir.IntType(info.bits), WIDTH), vector(step), vector(step * (info.maxexp - 1))


@intrinsic
def rough_log2(_: Any, x: Any) -> Any:
    """log₂ x at powers of two, and linear in between: the bits of x ≥ 0, read as a number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers, step, one = _layout(x, vector := values[0].type)
        return builder.fdiv(
            builder.fsub(builder.sitofp(builder.bitcast(*values, integers), vector), one), step
        )

    return x(x), emit


@intrinsic
def rough_exp2(_: Any, x: Any) -> Any:
    """The inverse of `rough_log2`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers, step, one = _layout(x, vector := values[0].type)
        return builder.bitcast(
            builder.fptosi(builder.fadd(builder.fmul(*values, step), one), integers), vector
        )

    return x(x), emit


@intrinsic
def is_lane(_: Any, index: Any) -> Any:
    """True in the lane of that index, if there is one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lane = splat(builder, builder.trunc(*values, INDEX))
        return builder.icmp_signed("==", index_vector(range(WIDTH)), lane)

    return _MASK(types.intp), emit
