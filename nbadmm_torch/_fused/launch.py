"""Calling the kernels on tensors, outside autograd.

Each update takes its `inputs` in the order of `_ops.updates`, and fills `outputs`, which are shaped like
the first of those. Its backward pass returns the gradients of at least the `needed` inputs, each in
memory of its own.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from nbadmm_torch._fused import data as data_kernels
from nbadmm_torch._fused import linear as linear_kernels
from nbadmm_torch._fused import prior as prior_kernels
from nbadmm_torch._fused.stencil import settle, spill_for
from nbadmm_torch._ops.updates import Stencil

Tensors = Sequence[Tensor]
Gradients = list[Tensor | None]

# Every FFT allocates its output. glibc hands freed memory back to the system, to fault it in again
# at several times the cost of the FFT, unless it has seen a larger block freed (mallopt(3), on the
# dynamic mmap threshold). This block, just under that threshold's limit, is never touched.
np.empty(31 << 20, np.uint8)


def data(inputs: Tensors, outputs: Tensors, weight: Tensor | None = None, relaxation: float = 1.0) -> None:
    options = _flat_or_empty(weight, inputs[0]), float(relaxation)
    data_kernels.forward(*map(_flat, inputs), *options, *map(_flat, outputs))


def data_backward(inputs: Tensors, outputs: Tensors, gradients: Tensors, needed: Sequence[bool]) -> Gradients:
    blurred, rates = inputs[0], inputs[-1]
    d_u, d_rates = like(blurred), _per_thread(rates)
    d_fields = [like(blurred) if need else None for need in needed[2:5]]
    arrays = (_flat_or_empty(tensor, blurred) for tensor in (*inputs, *gradients, d_u, *d_fields))
    data_kernels.backward(*arrays, d_rates.numpy())
    return [d_u, d_u.clone(), *d_fields, d_rates.sum(0)]


def prior(
    inputs: Tensors, outputs: Tensors, stencil: Stencil, knee: Tensor | None = None, relaxation: float = 1.0
) -> None:
    *arrays, spill = _prior_arrays(inputs, stencil)
    results = [_slices(tensor, stencil) for tensor in outputs]
    prior_kernels.forward(*arrays, spill, _flat_or_empty(knee, inputs[0]), float(relaxation), *results)
    settle(spill, results[0])


def prior_backward(
    inputs: Tensors, outputs: Tensors, gradients: Tensors, needed: Sequence[bool], stencil: Stencil
) -> Gradients:
    image, rates = inputs[0], inputs[-1]
    *arrays, spill = _prior_arrays(inputs, stencil)
    d_fields = [*map(like, inputs[:3]), like(image if needed[3] else image[:0])]
    d_arrays, d_rates = [_slices(tensor, stencil) for tensor in (*gradients, *d_fields)], _per_thread(rates)
    prior_kernels.backward(*arrays, spill, *d_arrays, d_rates.numpy())
    settle(spill, d_arrays[3])
    return [*d_fields[:3], d_fields[3] if needed[3] else None, d_rates.sum(0)]


def linear(inputs: Tensors, outputs: Tensors, _: Stencil) -> None:
    """Two real images travel as one complex one: two complex FFTs are quicker than four real ones."""
    data_target, prior_target, otf, laplacian, rates = inputs
    # NumPy asks the system for huge pages, so a large new array costs no more than a reused one.
    packed = torch.from_numpy(np.empty(data_target.shape, _array(otf).dtype))
    linear_kernels.pack(_array(data_target).ravel(), _array(prior_target).ravel(), _parts(packed).ravel())
    axes = tuple(range(1, packed.ndim))
    packed = torch.fft.fftn(packed, dim=axes).contiguous()
    linear_kernels.divide(_parts(packed), packed.shape[-2], _parts(otf), _rows(laplacian), _array(rates))
    packed = torch.fft.ifftn(packed, dim=axes, norm="forward")
    linear_kernels.unpack(*(_array(output).ravel() for output in outputs), _parts(packed).ravel())


def linear_backward(
    inputs: Tensors, outputs: Tensors, gradients: Tensors, needed: Sequence[bool], stencil: Stencil
) -> Gradients:
    (data_target, _, otf, _, rates), (blurred, image) = inputs, outputs
    # The map from the two targets to (Af, f) is symmetric, so it is its own backward pass: (Aλ, λ).
    d_targets, d_otf, d_rates = [like(image), like(image)], None, _per_thread(rates)
    linear((*gradients, *inputs[2:]), d_targets, stencil)
    arrays = _slices(image, stencil), _slices(d_targets[1], stencil)
    linear_kernels.backward(*arrays, _weights(stencil, arrays[0]), d_rates.numpy())
    if needed[2]:  # A change δ of A changes the loss by ⟨d_blurred − Aλ, δf⟩ + ⟨data_target − Af, δλ⟩.
        d_otf = _otf_gradient(gradients[0] - d_targets[0], image, otf)
        d_otf += _otf_gradient(data_target - blurred, d_targets[1], otf)
    return [*d_targets, d_otf, None, d_rates.sum(0)]


def _otf_gradient(weight: Tensor, image: Tensor, otf: Tensor) -> Tensor:
    """That of ⟨weight, A·image⟩."""
    axes = tuple(range(1, image.ndim))
    product = torch.fft.rfftn(image, dim=axes).conj_physical_().mul_(torch.fft.rfftn(weight, dim=axes))
    gradient = product.sum_to_size(otf.shape) / image[0].numel()
    gradient[..., 1 : (image.shape[-1] + 1) // 2] *= 2  # These columns stand for their negatives too.
    return gradient


def like(tensor: Tensor) -> Tensor:
    """An empty tensor of the same shape, which unlike `torch.empty_like` is always contiguous."""
    return tensor.new_empty(tensor.shape)


def _prior_arrays(inputs: Tensors, stencil: Stencil) -> tuple[Any, ...]:
    image, edge_dual, sign_dual = (_slices(tensor, stencil) for tensor in inputs[:3])
    tau, rates = map(_flat, inputs[3:])
    return image, edge_dual, sign_dual, tau, rates, _weights(stencil, image), stencil.open, spill_for(image)


def _array(tensor: Tensor) -> ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _flat(tensor: Tensor) -> ndarray:
    array = _array(tensor)
    return array.reshape(len(array), -1)


def _flat_or_empty(tensor: Tensor | None, other: Tensor) -> ndarray:
    return other.new_empty((0, 0)).numpy() if tensor is None else _flat(tensor)


def _rows(tensor: Tensor) -> ndarray:
    array = _array(tensor)
    return array.reshape(array.shape[0], -1, array.shape[-1])


def _parts(spectrum: Tensor) -> ndarray:
    array = _rows(spectrum)
    return array.view(array.real.dtype)


def _slices(tensor: Tensor, stencil: Stencil) -> ndarray:
    array = _array(tensor)
    return array if len(stencil.weights) == 3 else array[..., None, :]


def _weights(stencil: Stencil, other: ndarray) -> ndarray:
    first, *middle, last = stencil.weights
    return np.array([first, *(middle or [0]), last], other.dtype)


def _per_thread(rates: Tensor) -> Tensor:
    return rates.new_zeros((torch.get_num_threads(), *rates.shape))
