"""Between the caller's axes and a set of independent images."""

from typing import Any

import numpy as np


class Layout:
    def __init__(self, shape: tuple[int, ...], ndim: int, channel_axis: int | None) -> None:
        if channel_axis is not None and not -len(shape) <= channel_axis < len(shape):
            raise ValueError(f"channel_axis={channel_axis} is not an axis of an image of shape {shape}")
        self.channel_axis = None if channel_axis is None else channel_axis % len(shape)
        if len(shape) - (channel_axis is not None) < ndim:
            raise ValueError(
                f"image of shape {shape} lacks the {ndim} spatial axes that psf or ndim asks for"
            )
        if 0 in shape:
            raise ValueError(f"image is empty: its shape is {shape}")
        self._axes = (0, 0) if self.channel_axis is None else (self.channel_axis, len(shape) - ndim - 1)
        moved = self.images(np.broadcast_to(0, shape)).shape
        self.leading, self.space = moved[:-ndim], moved[-ndim:]

    def images(self, array: Any) -> Any:
        return np.moveaxis(array, *self._axes)

    def of_image(self, value: Any, index: tuple[int, ...]) -> Any:
        """One image's part of an argument: a number if it is constant in space, else a map."""
        value = self.images(value)
        value = value[tuple(min(i, n - 1) for i, n in zip(index, value.shape, strict=False))]
        return float(np.asarray(value).item()) if value.size == 1 else np.broadcast_to(value, self.space)

    def assembled(self, parts: list[Any]) -> Any:
        stack = parts[0] if len(parts) == 1 else np.stack(parts)
        return np.moveaxis(stack.reshape(*self.leading, *parts[0].shape), *reversed(self._axes))

    def per_image(self, values: list[Any]) -> Any:
        return (
            self.assembled([np.full((1,) * len(self.space), v) for v in values])
            if self.leading
            else values[0]
        )
