"""Turning arguments into tensors, and refusing bad ones by name."""

import contextlib
import math
import numbers
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

Values: TypeAlias = Tensor | np.ndarray | float
Boundary: TypeAlias = Literal["open", "periodic"]
Backend: TypeAlias = Literal["auto", "torch", "fused", "compiled"]

_NUMBER = (int, float)  # A union would stop the compiler of torch 2.6.
_TRUSTING = ContextVar("trusting", default=False)
_WAITING: ContextVar[list["_Check"] | None] = ContextVar("waiting", default=None)


class _Check(NamedTuple):
    values: Tensor
    judge: Callable[[list[float]], None]


def as_tensor(value: Any, name: str) -> Tensor:
    """`value` as a real tensor. NumPy arrays may have any byte order, strides or flags."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except (ValueError, TypeError, RuntimeError) as error:
            raise TypeError(f"{name} must be a number, an array or a tensor: {error}") from error
        if array.dtype.kind not in "buif" or array.dtype.itemsize > 8:
            raise TypeError(f"{name} must hold real numbers, got {type(value).__name__} of {array.dtype}")
        value = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W", "A"]))
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
    return value


def as_float(value: Any, name: str) -> Tensor:
    """`value` in its working precision: float64 stays, all else becomes float32."""
    tensor = as_tensor(value, name)
    return tensor if tensor.dtype == torch.float64 else tensor.float()


def like(reference: Tensor, value: Any, name: str) -> Tensor:
    """`value` with the dtype and device of `reference`."""
    if isinstance(value, _NUMBER):
        if not torch.compiler.is_compiling() and torch.finfo(reference.dtype).max < abs(value) < math.inf:
            raise ValueError(f"{name} is too large for {reference.dtype}")
        return torch.full((), value * 1.0, dtype=reference.dtype, device=reference.device)
    return as_tensor(value, name).to(reference)


def widest_float(device: torch.device) -> torch.dtype:
    """Return float64, or float32 on a device that lacks it."""
    return torch.float32 if device.type == "mps" else torch.float64


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Return the tensor on that device, in float32 if it is in a precision that the device lacks."""
    return tensor.to(device, widest_float(device) if tensor.dtype == torch.float64 else tensor.dtype)


def operands(**named: Any) -> list[Tensor]:
    """The arguments of an elementwise operation, on one device, in one precision, able to broadcast.

    Arrays and numbers go to the device of the tensors. As in torch, an argument without axes decides
    neither the device nor the precision, unless no other can.
    """
    given = {name: as_float(v, name) for name, v in named.items() if not isinstance(v, _NUMBER)}
    shaped = _with_axes(list(given.values())) or [torch.zeros(())]
    placed = _with_axes([value for value in named.values() if isinstance(value, Tensor)]) or shaped
    device = ([tensor for tensor in placed if tensor.device.type != "cpu"] or placed)[0].device
    is_double = any(tensor.dtype == torch.float64 for tensor in shaped)
    reference = torch.empty((), dtype=widest_float(device) if is_double else shaped[0].dtype, device=device)
    tensors = [like(reference, given.get(name, value), name) for name, value in named.items()]
    for sizes in _aligned(*(tensor.shape for tensor in tensors)):
        if any(size not in (1, max(sizes), 0) for size in sizes) or (0 in sizes and max(sizes) > 1):
            shapes = ", ".join(f"{name} {tuple(t.shape)}" for name, t in zip(named, tensors, strict=True))
            raise ValueError(f"shapes do not broadcast: {shapes}")
    return tensors


def _with_axes(tensors: list[Tensor]) -> list[Tensor]:
    """Return the tensors that have axes, or all of them if none has."""
    return [tensor for tensor in tensors if tensor.ndim] or tensors


def check_fits(name: str, shape: tuple[int, ...], target: tuple[int, ...]) -> None:
    """Require that `shape` broadcasts to `target` without enlarging it."""
    if len(shape) > len(target) or any(a != 1 and a != b for a, b in _aligned(shape, target)):
        raise ValueError(f"{name} of shape {tuple(shape)} does not broadcast to {tuple(target)}")


def _aligned(*shapes: tuple[int, ...]) -> list[tuple[int, ...]]:
    rank = max([len(shape) for shape in shapes])
    return list(zip(*((1,) * (rank - len(shape)) + tuple(shape) for shape in shapes), strict=True))


def check_image(image: Tensor, name: str, ndim: int) -> None:
    if ndim not in (2, 3):
        raise ValueError(f"ndim must be 2 or 3, got {ndim!r}")
    if image.ndim < ndim:
        raise ValueError(
            f"{name} of shape {tuple(image.shape)} has fewer than the {ndim} axes that psf or ndim asks for"
        )
    if image.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(image.shape)}")


def check_choice(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_boundary(boundary: str) -> None:
    check_choice(boundary, "boundary", ("open", "periodic"))


def check_backend(backend: str) -> None:
    check_choice(backend, "backend", ("auto", "torch", "fused", "compiled"))


def whole_number(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most}, got {value}")
    return int(value)


def number(value: Any, name: str, least: float = -math.inf) -> float:
    """`value` as one finite float."""
    tensor = as_tensor(value, name)
    if tensor.numel() != 1:
        raise ValueError(f"{name} must be one number, got shape {tuple(tensor.shape)}")
    result = float(tensor.detach())
    if not (math.isfinite(result) and result >= least):
        raise ValueError(f"{name} must be finite and at least {least:g}, got {result:g}")
    return result


@contextlib.contextmanager
def trusting_values() -> Iterator[None]:
    """Within this block every check on values passes unseen. Shapes and types are still checked."""
    token = _TRUSTING.set(True)
    try:
        yield
    finally:
        _TRUSTING.reset(token)


@contextlib.contextmanager
def reading_once() -> Iterator[None]:
    """Within this block, checks on values that lie on an accelerator wait, and are read together at its end.

    Each read makes the host wait for the device. Values on the CPU cost nothing to read, and are checked at
    once. If the block raises, a failed check is raised instead, since it is the likelier cause.
    """
    if torch.compiler.is_compiling() or _WAITING.get() is not None:  # An outer block reads for this one.
        yield
        return
    waiting: list[_Check] = []
    token = _WAITING.set(waiting)
    try:
        yield
    except Exception:
        _read_and_judge(waiting)
        raise
    else:
        _read_and_judge(waiting)
    finally:
        _WAITING.reset(token)


def check_values(values: Tensor, judge: Callable[[list[float]], None]) -> None:
    """Call `judge`, which may raise or warn, with a few `values` as a flat list.

    That takes a read from the device, which `reading_once` may put off. Tensors that hold no values (meta,
    fake, or being traced by a compiler) cannot be checked and pass.
    """
    if not _can_check(values):
        return
    check = _Check(_unwrapped(values.detach()).flatten(), judge)
    waiting = _WAITING.get()
    if waiting is None or _is_on_host(values):
        _read_and_judge([check])
    else:
        waiting.append(check)


def check_range(values: Tensor, name: str, expected: str, low: float, high: float) -> None:
    """Require `low <= values <= high`, which NaN fails. It reads two numbers, as `check_values` does."""
    if not _can_check(values):
        return

    def judge(extremes: list[float]) -> None:
        for found in extremes:
            if not low <= found <= high:
                raise ValueError(f"{name} must be {expected}, found {found:g}")

    check_values(torch.stack(torch.aminmax(_unwrapped(values.detach()))), judge)


def _can_check(values: Tensor) -> bool:
    return not (torch.compiler.is_compiling() or _TRUSTING.get()) and _holds_values(
        _unwrapped(values.detach())
    )


def _is_on_host(values: Tensor) -> bool:
    return values.device.type == "cpu"


def _read_and_judge(checks: list[_Check]) -> None:
    """Judge the checks in their order, after one read from each device."""
    read = {}
    for device in {check.values.device for check in checks}:
        values = torch.cat([check.values for check in checks if check.values.device == device])
        read[device] = iter(values.tolist())
    for check in checks:
        check.judge([next(read[check.values.device]) for _ in range(len(check.values))])


def _unwrapped(values: Tensor) -> Tensor:
    """The tensor beneath the wrappers of `torch.func`, if this version of torch can reach it."""
    if hasattr(torch.func, "debug_unwrap"):
        return torch.func.debug_unwrap(values)
    with contextlib.suppress(AttributeError, TypeError):  # torch 2.6 has only the parts of that function.
        while torch._C._functorch.is_functorch_wrapped_tensor(values):
            values = torch._C._functorch.get_unwrapped(values)
    return values


def _holds_values(values: Tensor) -> bool:
    try:
        return values.numel() > 0 and values.untyped_storage().device.type != "meta"
    except NotImplementedError:  # A wrapper has no storage.
        return False


def check_finite(values: Tensor, name: str) -> None:
    largest = torch.finfo(values.dtype).max
    check_range(values, name, "finite", -largest, largest)


def check_nonnegative(values: Tensor, name: str) -> None:
    check_range(values, name, "finite and non-negative", 0, torch.finfo(values.dtype).max)


def check_positive(values: Tensor, name: str) -> None:
    limits = torch.finfo(values.dtype)
    check_range(values, name, "finite and positive", limits.tiny, limits.max)


def check_alpha(alpha: Tensor) -> None:
    check_range(alpha, "alpha", "between 0 and 1", 0, 1)


def check_r(r: Tensor) -> None:
    check_range(r, "r", "positive (math.inf for Poisson)", torch.finfo(r.dtype).tiny, math.inf)
