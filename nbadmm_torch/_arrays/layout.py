"""Converting between the caller's axes and a set of independent images, each with one view or several."""

from typing import TypeVar

import numpy as np

from nbadmm_torch import _checks as checks
from nbadmm_torch._arrays import ends_in_colour
from nbadmm_torch._arrays.parts import Map

Index = tuple[int, ...]  # The position of one image along the leading axes.
Value = TypeVar("Value")
_MOST_IMAGES_IN_A_MESSAGE = 3


class Layout:
    """The meaning of each axis of the caller's array.

    Internally the axes are ordered as (*leading, view, *space). The channels are the last leading axis.

    Attributes:
        leading: The sizes of the axes that hold independent images.
        space: The sizes of the spatial axes.
        views: The number of views of each scene, which is 1 without a view axis.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        ndim: int,
        channel_axis: int | None,
        time_axis: int | None,
        view_axis: int | None,
    ) -> None:
        named = _check_named_axes(shape, channel_axis=channel_axis, time_axis=time_axis, view_axis=view_axis)
        _check_shape(shape, ndim, named)
        self.channel_axis = named.get("channel_axis")
        self.view_axis = named.get("view_axis")

        spatial_axes = [axis for axis in range(len(shape)) if axis not in named.values()][-ndim:]
        outer_axes = [axis for axis in range(len(shape)) if axis not in spatial_axes]
        outer_axes.sort(key=lambda axis: (axis == self.view_axis, axis == self.channel_axis))
        leading_axes = [axis for axis in outer_axes if axis != self.view_axis]

        self.leading = tuple(shape[axis] for axis in leading_axes)
        self.space = tuple(shape[axis] for axis in spatial_axes)
        self.views = 1 if self.view_axis is None else shape[self.view_axis]
        self._order = (*outer_axes, *spatial_axes)
        self._time_position = leading_axes.index(named["time_axis"]) if "time_axis" in named else None

    def group_into_series(self) -> list[list[Index]]:
        """Return the indices of all images, in groups that differ only in time."""
        groups: dict[Index, list[Index]] = {}
        for index in np.ndindex(self.leading):
            without_time = tuple(i for position, i in enumerate(index) if position != self._time_position)
            groups.setdefault(without_time, []).append(index)
        return list(groups.values())

    def describe(self, first_images: list[Index]) -> str:
        """Return words such as "at channel 1" for some series, each of which is given by its first image."""
        names = [self._name_series(index) for index in first_images[:_MOST_IMAGES_IN_A_MESSAGE]]
        if len(first_images) > len(names):
            names.append(f"and {len(first_images) - len(names)} more")
        return "at " + "; ".join(names)

    def _name_series(self, index: Index) -> str:
        words = []
        for position, i in enumerate(index):
            if position != self._time_position:
                noun = "channel" if self._order[position] == self.channel_axis else "index"
                words.append(f"{noun} {i}")
        return ", ".join(words)

    def select(self, array: np.ndarray, index: Index, view: int) -> np.ndarray:
        """Return one view's part of an array that broadcasts against the input. It has the spatial axes."""
        ordered = array.transpose(self._order)
        if self.view_axis is not None:
            index = (*index, view)
        return ordered[tuple(min(i, size - 1) for i, size in zip(index, ordered.shape, strict=False))]

    def select_map(self, array: np.ndarray, index: Index, view: int) -> Map:
        """Return what `select` does, as a number if it has one entry and otherwise with the image's shape."""
        part = self.select(array, index, view)
        if part.size == 1:
            return float(np.asarray(part).item())
        return np.broadcast_to(part, self.space)

    def assemble(self, parts: list[np.ndarray]) -> np.ndarray:
        """Return one array with the caller's axes, from an array of shape (views, *space) for each image."""
        stack = parts[0] if len(parts) == 1 else np.stack(parts)
        inner_shape = parts[0].shape[1:] if self.view_axis is None else parts[0].shape
        return stack.reshape(*self.leading, *inner_shape).transpose(np.argsort(self._order).tolist())

    def assemble_scenes(self, scenes: list[np.ndarray]) -> np.ndarray:
        """Return one array with the caller's axes except that of the views, from the scene of each image."""
        whole = self.assemble([scene[None] for scene in scenes])
        return whole if self.view_axis is None else whole.squeeze(self.view_axis)

    def assemble_values(self, values: list[Value]) -> Value | np.ndarray:
        """Return the value of a lone image, or those of several as an array that broadcasts against them."""
        if not self.leading:
            return values[0]
        shape = (1,) * (1 + len(self.space))
        return self.assemble([np.full(shape, value) for value in values])


def _check_named_axes(shape: tuple[int, ...], **given: int | None) -> dict[str, int]:
    """Return the axes that were given, by name and counted from the front."""
    named: dict[str, int] = {}
    for name, axis in given.items():
        if axis is None:
            continue
        if checks.whole_number(axis, name, -len(shape)) >= len(shape):
            raise ValueError(f"{name}={axis} is not an axis of an image of shape {shape}")
        for other_name, other_axis in named.items():
            if other_axis == axis % len(shape):
                raise ValueError(f"{name}={axis} is also the {other_name}")
        named[name] = axis % len(shape)
    return named


def _check_shape(shape: tuple[int, ...], ndim: int, named: dict[str, int]) -> None:
    """Refuse an array that has too few axes, is empty, or would have its colours taken for its width."""
    if len(shape) - len(named) < ndim:
        besides = f", besides its {' and '.join(named)}" if named else ""
        raise ValueError(
            f"image of shape {shape} lacks the {ndim} spatial axes that psf or ndim asks for{besides}"
        )
    if 0 in shape:
        raise ValueError(f"image is empty: its shape is {shape}")
    last_three_are_unnamed = max(named.values(), default=-1) < len(shape) - 3
    if "channel_axis" not in named and ends_in_colour(shape) and last_three_are_unnamed:
        raise ValueError(
            f"image of shape {shape} looks like RGB, but its last axis would be taken as its width; give "
            "channel_axis=-1, or channel_axis=0 if it really is a stack of images that narrow"
        )
