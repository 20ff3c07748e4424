"""Calling the kernels on tensors, outside autograd.

Each update takes its `inputs` in the order of `_ops.updates`, with an empty tensor for None. It returns its
results, if it can in the memory of `outputs`. Its backward pass returns a tensor for each input: if that is
`needed`, its gradient, in memory of its own.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional

from nbadmm_torch._fused import data as data_kernels
from nbadmm_torch._fused import linear as linear_kernels
from nbadmm_torch._fused import perceptron as perceptron_kernels
from nbadmm_torch._fused import prior as prior_kernels
from nbadmm_torch._fused import spectra
from nbadmm_torch._fused.lanes import WIDTH
from nbadmm_torch._fused.stencil import settle, spill_for
from nbadmm_torch._ops.blur import transfer_gradient
from nbadmm_torch._ops.grid import Grid

Tensors = Sequence[Tensor]


class Options(NamedTuple):
    """The arguments of an update that are not tensors: the two fields of a stencil, and the relaxation."""

    weights: Sequence[float]
    open: bool
    relaxation: float


def data(inputs: Tensors, outputs: Tensors, options: Options) -> Tensors:
    data_kernels.forward(*map(_flat, inputs), options.relaxation, *map(_flat, outputs))
    return outputs


def data_backward(
    inputs: Tensors, outputs: Tensors, gradients: Tensors, needed: Sequence[bool], options: Options
) -> Tensors:
    blurred, d_parameters = inputs[0], _per_thread(inputs[-1])
    d_fields = [like(blurred if need else blurred[:0]) for need in (True, True, *needed[2:-1])]
    results = map(_flat, (outputs[1], *gradients, *d_fields))
    data_kernels.backward(*map(_flat, inputs), options.relaxation, *results, d_parameters.numpy())
    return [*d_fields, d_parameters.sum(0)]


def prior(inputs: Tensors, outputs: Tensors, options: Options) -> Tensors:
    *arrays, spill = _prior_arrays(inputs, options)
    results = [_slices(tensor, options) for tensor in outputs]
    prior_kernels.forward(*arrays, spill, *results)
    settle(spill, results[0])
    return outputs


def prior_backward(
    inputs: Tensors, outputs: Tensors, gradients: Tensors, needed: Sequence[bool], options: Options
) -> Tensors:
    image, edge_dual, parameters = inputs[0], inputs[1], inputs[-1]
    *arrays, spill = _prior_arrays(inputs, options)
    maps = zip((image, image, edge_dual), needed[3:6], strict=True)
    d_fields = [*map(like, inputs[:3]), *(like(field if need else field[:0]) for field, need in maps)]
    d_arrays, d_parameters = (
        [_slices(tensor, options) for tensor in (*gradients, *d_fields)],
        _per_thread(parameters),
    )
    prior_kernels.backward(*arrays, spill, *d_arrays, d_parameters.numpy())
    settle(spill, d_arrays[3])
    return [*d_fields, d_parameters.sum(0)]


def linear(inputs: Tensors, outputs: Tensors, _: Options) -> Tensors:
    """The images must have an even width. torch allocates the results, so `outputs` may be empty."""
    data_target, prior_target, otf, laplacian, parameters = inputs
    batch, *shape = prior_target.shape
    rows, width = math.prod(shape[:-1]), shape[-1]
    packed = [spectra.transform(_array(target), len(shape)) for target in (data_target, prior_target)]
    linear_kernels.solve(
        packed[0].reshape(batch, -1, rows, width),
        packed[1].reshape(batch, rows, width),
        _parts(otf).reshape(len(otf), -1, rows, width + 2),
        _array(laplacian).reshape(rows, -1),
        _array(parameters),
        spectra.opposite_rows(tuple(shape[:-1])),
        spectra.twiddles(width, packed[0].dtype),
    )
    # Each spectrum is freed before the next image is allocated.
    if outputs:
        return [output.copy_(spectra.invert(packed.pop(0), len(shape))) for output in outputs]
    return [spectra.invert(packed.pop(0), len(shape)) for _ in range(2)]


def linear_backward(
    inputs: Tensors, outputs: Tensors, gradients: Tensors, needed: Sequence[bool], options: Options
) -> Tensors:
    (data_target, _, otf, _, parameters), (blurred, image) = inputs, outputs
    # The map from the two targets to (Af, f) is symmetric, so it is its own backward pass: (Aλ, λ).
    # Several blurs enter as a mean, which adds a factor.
    blurs = blurred.shape[1] if blurred.ndim > image.ndim else 1
    seeds = (gradients[0] if blurs == 1 else blurs * gradients[0]), gradients[1]
    d_data, d_prior = linear((*seeds, *inputs[2:]), (), options)
    d_data, d_otf, d_parameters = d_data if blurs == 1 else d_data / blurs, otf[:0], _per_thread(parameters)
    arrays = _slices(image, options), _slices(d_prior, options)
    linear_kernels.backward(*arrays, _weights(options, arrays[0]), d_parameters.numpy())
    if needed[2]:  # A change δ of A changes the loss by ⟨d_blurred − Aλ, δf⟩ + ⟨data_target − Af, δλ⟩.
        d_otf = transfer_gradient(gradients[0] - d_data, image, otf)
        d_otf += transfer_gradient(data_target - blurred, d_prior, otf) / blurs
    return [d_data, d_prior, d_otf, otf[:0], d_parameters.sum(0)]


def filtered(image: Tensor, grid: Grid, *gains: Tensor) -> list[Tensor]:
    """As in `_ops.updates`, for images (batch, *grid) of an even width. It has no backward pass."""
    ndim, width = len(grid.shape), grid.shape[-1]
    packed = spectra.transform(_array(image), ndim).reshape(len(image), -1, width)
    plan = spectra.opposite_rows(grid.shape[:-1]), spectra.twiddles(width, packed.dtype)
    results: list[Tensor] = []
    for gain in gains:
        factors = _parts(_whole_half_spectrum(gain, grid)).reshape(-1, packed.shape[1], width + 2)
        is_last = len(results) == len(gains) - 1
        product = packed if is_last else np.empty_like(packed)
        linear_kernels.multiply(packed, factors, *plan, product)
        results.append(spectra.invert(product.reshape(image.shape), ndim))
    return results


def _whole_half_spectrum(gain: Tensor, grid: Grid) -> Tensor:
    """Return the gain as complex numbers, with zeros in the columns that it lacks."""
    missing = grid.shape[-1] // 2 + 1 - gain.shape[-1]
    gain = gain.to(gain.dtype.to_complex())
    return functional.pad(gain, (0, missing)) if missing else gain


def perceptron(local: Tensors, weights: Tensors, biases: Tensors, sharpness: Tensor) -> Tensors:
    """The general model's maps, for flattened images. It overwrites some of those."""
    fields = [_array(x[:, :1] if x.stride(1) == 0 else x) for x in local]
    layers = [torch.cat(pair, -1) for pair in zip(weights, biases, strict=True)]
    padded = [_array(functional.pad(x, (0, 0, 0, -x.shape[1] % perceptron_kernels.BLOCK))) for x in layers]
    scratch = local[0].new_empty((torch.get_num_threads(), 2, WIDTH * max(max(x.shape[1:]) for x in padded)))
    numbers = _array(sharpness.flatten().expand(len(fields[0])))
    perceptron_kernels.forward(fields[0], *padded, numbers, scratch.numpy(), *fields)
    return [torch.from_numpy(fields[index]) for index in perceptron_kernels.OVERWRITTEN]


def compile_kernels(dtype: torch.dtype, backward: bool, general: bool) -> None:
    """Run each update on a tiny image, which raises whatever stops its kernels from compiling."""
    options = Options((1.0, 1.0), True, 1.0)
    image, edges, absent, parameters = (
        torch.ones(shape, dtype=dtype, device="cpu") for shape in [(1, 2, 2), (2, 1, 2, 2), (0,), (1, 6)]
    )
    calls = [
        (data, data_backward, 2, [*[image] * 5, absent, parameters[:, :2]]),
        (prior, prior_backward, 3, [image, edges, image, image, absent, absent, parameters]),
        (linear, linear_backward, 2, [image, image, torch.complex(image, image), image, parameters[:, :2]]),
    ]
    for forward, differentiate, count, inputs in calls:
        outputs = forward(inputs, [like(x) for x in inputs[:count]], options)
        if backward:
            differentiate(inputs, outputs, outputs, [False] * len(inputs), options)
    filtered(image, Grid((2, 2), (2, 2), (0, 0)), image)
    if general:
        sizes = perceptron_kernels.FEATURES, 1, 1, len(perceptron_kernels.OVERWRITTEN)
        weights = [image.new_ones((1, rows, columns)) for columns, rows in itertools.pairwise(sizes)]
        fields = [image.new_ones((1, 2)) for _ in range(perceptron_kernels.FIELDS)]
        perceptron(fields, weights, [weight[..., :1] for weight in weights], parameters[:, :1])


def like(tensor: Tensor) -> Tensor:
    """An empty tensor of the same shape, which unlike `torch.empty_like` is always contiguous."""
    return tensor.new_empty(tensor.shape)


def _prior_arrays(inputs: Tensors, options: Options) -> tuple[Any, ...]:
    image, edge_dual, nonnegativity_dual, tau, knee, anchor, parameters = inputs
    state = [_slices(tensor, options) for tensor in (image, edge_dual, nonnegativity_dual)]
    fields = (
        _flat(tau),
        _flat(knee),
        _slices(anchor if anchor.numel() else edge_dual[:0], options),
        _flat(parameters),
    )
    return *state, *fields, _weights(options, state[0]), options.open, options.relaxation, spill_for(state[0])


def _array(tensor: Tensor) -> ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _flat(tensor: Tensor) -> ndarray:
    array = _array(tensor)
    return array.reshape(len(array), -1) if array.size else array.reshape(0, 0)


def _parts(spectrum: Tensor) -> ndarray:
    array = _array(spectrum)
    return array.view(array.real.dtype)


def _slices(tensor: Tensor, options: Options) -> ndarray:
    array = _array(tensor)
    return array if len(options.weights) == 3 else array[..., None, :]


def _weights(options: Options, other: ndarray) -> ndarray:
    first, *middle, last = options.weights
    return np.array([first, *(middle or [0]), last], other.dtype)


def _per_thread(parameters: Tensor) -> Tensor:
    return parameters.new_zeros((torch.get_num_threads(), *parameters.shape))
