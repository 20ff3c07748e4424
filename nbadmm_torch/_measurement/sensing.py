"""Any linear measurement, scaled to resemble a blur, and the image update for it.

A few probes give the spectrum of AᵀA, as if it were an isotropic convolution. That sets the scale on which
the defaults hold, and preconditions the conjugate gradients. A poor resemblance costs only speed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from nbadmm_torch._ops.grid import Grid

Map = Callable[[Tensor], Tensor]  # Between tensors with one leading axis.

_STEPS = 2  # Of conjugate gradients, each with one A and one Aᵀ. In tomography, ten restore no better.
_TOP_BAND = 2.5  # In radians per pixel. The others follow in octaves.
_PRIME = 2**31 - 1


@dataclass(frozen=True)
class ScaledOperator:
    """A is the caller's operator divided by `gain`. Tensors have one entry in all, or one for each image."""

    forward: Map
    adjoint: Map
    shape: tuple[int, ...]  # Of a scene, as the caller has it.
    gain: Tensor
    response: Tensor  # A applied to a scene of ones.
    spectrum: Tensor  # Of AᵀA, roughly.

    @staticmethod
    def from_maps(forward: Map, adjoint: Map, flat: Tensor, response: Tensor) -> "ScaledOperator":
        """Measure the scale and the spectrum. `flat` has scenes of ones, and `response` is their image."""
        shape = tuple(flat.shape[1:])
        size = response.flatten(1).mean(1)
        flat = flat.reshape(-1, *_frame(shape))
        power, squared = _spectrum(lambda f: _times(1 / size, forward(f.reshape(-1, *shape))), flat)
        # `typical` is the power spectrum, averaged with the weight of each frequency's share of the slopes.
        # It is a quarter under any normalised Gaussian blur, so 4 × `typical` is the squared scale.
        typical = dot(squared * power, power) / (dot(squared.expand_as(power), power) + 1e-30)
        flat_power = power.flatten(1)[:, 0]
        passing = (4 * typical).clamp(1e-6 * flat_power, flat_power)
        gain = size * passing.sqrt()
        return ScaledOperator(
            forward, adjoint, shape, gain, _times(1 / gain, response), _times(1 / passing, power)
        )

    def frame(self) -> tuple[int, ...]:
        return _frame(self.shape)

    def sharpness(self) -> Tensor:
        """Return the 2-norm that a PSF with this spectrum would have."""
        return self.spectrum.flatten(1).mean(1).sqrt().clamp(max=1.0)

    def project(self, image: Tensor) -> Tensor:
        return _times(1 / self.gain, self.forward(image.reshape(-1, *self.shape)))

    def back_project(self, values: Tensor) -> Tensor:
        return _times(1 / self.gain, self.adjoint(values)).reshape(-1, *self.frame())

    def solve(
        self,
        blurred: Tensor,
        image: Tensor,
        data_target: Tensor,
        prior_target: Tensor,
        laplacian: Tensor,
        parameters: Tensor,
        steps: int = _STEPS,
    ) -> tuple[Tensor, Tensor]:
        """Return Af and f as `updates.linear` defines them, approached from their last values.

        The residual vanishes at ADMM's fixed point, so these few steps leave no error in the limit.
        """
        edge_weight, nonnegativity_weight = parameters.reshape(-1, 2, *(1,) * (image.ndim - 1)).unbind(1)
        damping = edge_weight * laplacian + nonnegativity_weight
        inverse = (self.spectrum + damping).reciprocal()
        round_off = torch.finfo(image.dtype).eps ** 2 * (dot(image, image) + 1e-6)

        residual = self.back_project(data_target - blurred) + prior_target - _filtered(image, damping)
        direction = _filtered(residual, inverse)
        progress = dot(residual, direction)
        for left in range(steps - 1, -1, -1):
            projected = self.project(direction)
            damped = _filtered(direction, damping)
            length = progress / (dot(projected, projected) + dot(direction, damped) + round_off)
            image = image + _times(length, direction)
            blurred = blurred + _times(length, projected)
            if left:
                residual = residual - _times(length, self.back_project(projected) + damped)
                guess = _filtered(residual, inverse)
                previous = progress
                progress = dot(residual, guess)
                direction = guess + _times(progress / (previous + round_off), direction)
        return blurred.contiguous(), image.contiguous()


def _spectrum(forward: Map, flat: Tensor) -> tuple[Tensor, Tensor]:
    """Return ‖Az‖²/‖z‖² for noise z at each frequency, interpolated between octaves, and frequency²."""
    frame = tuple(flat.shape[1:])
    squared = Grid.around(frame, frame, "periodic").laplacian((1.0,) * len(frame), flat)
    octave = (_TOP_BAND**2 / squared.clamp(min=1e-12)).log2() / 2
    count = max(round(math.log2(_TOP_BAND * max(frame) / (2 * math.pi))), 0) + 1
    nearness = torch.stack([-2 * (octave - band).square() for band in range(count)])

    def power_of(scene: Tensor) -> Tensor:
        projected = forward(scene)
        return dot(projected, projected) / (dot(scene, scene) + 1e-30)

    noise = probe(flat)
    level = power_of(flat)
    bands = [(power_of(_filtered(noise, near.exp())) + 1e-8 * level).log() for near in nearness.unbind()]
    shares = [_times(band, share) for band, share in zip(bands, nearness.softmax(0).unbind(), strict=True)]
    power = sum(shares[1:], shares[0]).exp()
    return torch.where(squared > 0, power, _times(level, torch.ones_like(squared))), squared


def probe(like: Tensor, seed: int = 0) -> Tensor:
    """Return white noise between −1 and 1: a hash of the index, alike for every image and device."""
    index = (torch.arange(like.shape[1:].numel(), device=like.device) * 48271 + 69621 * seed + 9973) % _PRIME
    cube = (index * index % _PRIME * index % _PRIME * 742938285 + index) % _PRIME
    return (cube.to(like.dtype) * (2 / _PRIME) - 1).reshape(like.shape[1:]).expand_as(like).contiguous()


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).flatten(1).sum(1)


def _times(numbers: Tensor, batch: Tensor) -> Tensor:
    return numbers.reshape(-1, *(1,) * (batch.ndim - 1)) * batch


def _filtered(image: Tensor, gain: Tensor) -> Tensor:
    axes = tuple(range(1, image.ndim))
    return torch.fft.irfftn(torch.fft.rfftn(image, dim=axes) * gain, image.shape[1:], axes)


def _frame(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A scene with one axis is an image of one row."""
    return shape if len(shape) > 1 else (1, *shape)
