"""Calling the kernels on tensors, outside autograd."""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from nbadmm_torch._fused import data as data_kernels
from nbadmm_torch._fused import linear as linear_kernels
from nbadmm_torch._fused import prior as prior_kernels
from nbadmm_torch._fused.stencil import BAND
from nbadmm_torch._ops.updates import Stencil

Tensors = tuple[Tensor, ...]

# Every FFT allocates its output. glibc hands freed memory back to the system, to fault it in again
# at several times the cost of the FFT, unless it has seen a larger block freed (mallopt(3), on the
# dynamic mmap threshold). This block, just under that threshold's limit, is never touched.
_LARGEST_KEPT = 31 << 20
np.empty(_LARGEST_KEPT, np.uint8)


def data(inputs: Tensors, outputs: Tensors, weight: Tensor | None = None, relaxation: float = 1.0) -> None:
    options = _rows_or_empty(weight, inputs[0]), relaxation
    data_kernels.forward(data_kernels.SCRATCH_ROWS, *_data_arrays(inputs), *options, *map(_rows, outputs))


def data_backward(inputs: Tensors, gradients: Tensors, needed: tuple[bool, ...]) -> list[Tensor | None]:
    blurred, rates = inputs[0], inputs[-1]
    d_u, d_rates = torch.empty_like(blurred), _per_thread(rates)
    d_fields = [torch.empty_like(blurred) if need else None for need in needed[2:5]]
    arrays = (_rows_or_empty(tensor, blurred) for tensor in (*gradients, d_u, *d_fields))
    data_kernels.backward(data_kernels.SCRATCH_ROWS, *_data_arrays(inputs), *arrays, d_rates.numpy())
    return [d_u, d_u, *d_fields, d_rates.sum(0)]


def prior(
    inputs: Tensors, stencil: Stencil, outputs: Tensors, knee: Tensor | None = None, relaxation: float = 1.0
) -> None:
    prior_kernels.forward(
        prior_kernels.SCRATCH_ROWS,
        *_prior_arrays(inputs, stencil),
        _rows_or_empty(knee, inputs[0]),
        relaxation,
        *(_slices(tensor, stencil) for tensor in outputs),
    )


def prior_backward(
    inputs: Tensors, stencil: Stencil, gradients: Tensors, needed: tuple[bool, ...]
) -> list[Tensor | None]:
    image, rates = inputs[0], inputs[-1]
    d_state, d_rates = [torch.empty_like(tensor) for tensor in inputs[:3]], _per_thread(rates)
    d_tau = torch.empty_like(image) if needed[3] else None
    prior_kernels.backward(
        prior_kernels.SCRATCH_ROWS,
        *_prior_arrays(inputs, stencil),
        *(_slices(tensor, stencil) for tensor in (*gradients, *d_state)),
        _rows_or_empty(d_tau, image),
        d_rates.numpy(),
    )
    return [*d_state, d_tau, d_rates.sum(0)]


def linear(inputs: tuple[Any, ...], outputs: Tensors = ()) -> Tensors:
    """Af and f. `outputs` are buffers that it may use instead of new ones."""
    data_target, prior_target, otf, laplacian, rates = inputs
    shape = data_target.shape[1:]
    axes, numbers = tuple(range(-len(shape), 0)), (_rows(laplacian), _array(rates))
    if otf is None:
        spectrum = torch.fft.rfftn(data_target + prior_target, dim=axes).contiguous()
        linear_kernels.divide_unblurred(0, _parts(spectrum), *numbers, 1 / math.prod(shape))
        image = torch.fft.irfftn(spectrum, shape, axes, norm="forward").contiguous()
        return image, image
    if _only_halves_are_kept(data_target):
        halves = [torch.fft.rfftn(target, dim=axes).contiguous() for target in inputs[:2]]
        linear_kernels.divide_halves(0, *map(_parts, halves), _parts(otf), *numbers, 1 / math.prod(shape))
        return tuple(torch.fft.irfftn(halves.pop(0), shape, axes, "forward").contiguous() for _ in range(2))
    # Two real images travel as one complex one: two complex FFTs are quicker than four real ones.
    packed = data_target.new_empty(data_target.shape, dtype=otf.dtype)
    linear_kernels.pack(0, _rows(data_target), _rows(prior_target), _parts(packed))
    packed = torch.fft.fftn(packed, dim=axes).contiguous()
    linear_kernels.divide(0, _parts(packed), shape[-2], _parts(otf), *numbers)
    packed = torch.fft.ifftn(packed, dim=axes, norm="forward")
    outputs = outputs or tuple(data_target.new_empty(data_target.shape) for _ in range(2))
    linear_kernels.unpack(0, *map(_rows, outputs), _parts(packed))
    return outputs


def _only_halves_are_kept(image: Tensor) -> bool:
    """Whether the allocator keeps a half spectrum of `image` between calls, but not a full one."""
    return image.nbytes < _LARGEST_KEPT < 2 * image.nbytes


def linear_backward(image: Tensor, d_prior_target: Tensor, rates: Tensor, stencil: Stencil) -> Tensor:
    d_rates = _per_thread(rates)
    arrays = _slices(image, stencil), _slices(d_prior_target, stencil)
    linear_kernels.backward(
        linear_kernels.SCRATCH_ROWS, *arrays, _weights(stencil, arrays[0]), d_rates.numpy()
    )
    return d_rates.sum(0)


def _data_arrays(inputs: Tensors) -> tuple[ndarray, ...]:
    blurred, dual, counts, background, phi, rates = inputs
    fields = _field(background, blurred), _field(phi, blurred)
    return _rows(blurred), _rows(dual), _rows(counts), *fields, _array(rates)


def _prior_arrays(inputs: Tensors, stencil: Stencil) -> tuple[Any, ...]:
    image, _, _, tau, rates = inputs
    state = [_slices(tensor, stencil) for tensor in inputs[:3]]
    batch, depth, height, width = state[0].shape
    spill = np.zeros((batch, -(-depth // BAND), height, width), state[0].dtype)
    return *state, _field(tau, image), _array(rates), _weights(stencil, spill), stencil.open, spill


def _array(tensor: Tensor) -> ndarray:
    return tensor.contiguous().numpy(force=True)


def _rows(tensor: Tensor) -> ndarray:
    array = _array(tensor)
    return array.reshape(array.shape[0], -1, array.shape[-1])


def _rows_or_empty(tensor: Tensor | None, like: Tensor) -> ndarray:
    return like.new_empty((0, 0, 0)).numpy() if tensor is None else _rows(tensor)


def _parts(spectrum: Tensor) -> ndarray:
    array = _rows(spectrum)
    return array.view(array.real.dtype)


def _field(field: Tensor, image: Tensor) -> ndarray:
    """A field that is either constant in space, as one row per image, or given for every pixel."""
    array = _rows(field)
    return array if array.shape[-1] == image.shape[-1] else array.repeat(image.shape[-1], -1)


def _slices(tensor: Tensor, stencil: Stencil) -> ndarray:
    array = _array(tensor)
    return array if len(stencil.weights) == 3 else array.reshape(*array.shape[:-1], 1, -1)


def _weights(stencil: Stencil, like: ndarray) -> ndarray:
    first, *middle, last = stencil.weights
    return np.array([first, *(middle or [0]), last], like.dtype)


def _per_thread(rates: Tensor) -> Tensor:
    return rates.new_zeros((torch.get_num_threads(), *rates.shape))
