"""Between the caller's axes and a set of independent images."""

from typing import Any

import numpy as np

from nbadmm_torch import _checks as checks
from nbadmm_torch._arrays import ends_in_colour

Index = tuple[int, ...]  # Of one image, along the leading axes.
_NAMED = 3  # Images in one message.


class Layout:
    def __init__(
        self, shape: tuple[int, ...], ndim: int, channel_axis: int | None, time_axis: int | None
    ) -> None:
        for name, axis in (("channel_axis", channel_axis), ("time_axis", time_axis)):
            if axis is not None and checks.whole_number(axis, name, -len(shape)) >= len(shape):
                raise ValueError(f"{name}={axis} is not an axis of an image of shape {shape}")
        self.channel_axis, time = (None if a is None else a % len(shape) for a in (channel_axis, time_axis))
        if time is not None and time == self.channel_axis:
            raise ValueError(f"time_axis={time_axis} is also the channel_axis")
        named = [axis for axis in (self.channel_axis, time) if axis is not None]
        others = [axis for axis in range(len(shape)) if axis not in named]
        if len(others) < ndim:
            besides = ", besides its time_axis" if time is not None else ""
            raise ValueError(
                f"image of shape {shape} lacks the {ndim} spatial axes that psf or ndim asks for{besides}"
            )
        if 0 in shape:
            raise ValueError(f"image is empty: its shape is {shape}")
        if channel_axis is None and ends_in_colour(shape) and others[-3:] == list(range(len(shape)))[-3:]:
            raise ValueError(
                f"image of shape {shape} looks like RGB, but its last axis would be taken as its width; give "
                "channel_axis=-1, or channel_axis=0 if it really is a stack of images that narrow"
            )
        leading = sorted([*others[:-ndim], *named], key=lambda axis: (axis == self.channel_axis, axis))
        self._order = (*leading, *others[-ndim:])
        self.leading, self.space = tuple(shape[a] for a in leading), tuple(shape[a] for a in others[-ndim:])
        self._time = None if time is None else leading.index(time)

    def series(self) -> list[list[Index]]:
        """The images that share their estimates, in groups."""
        groups: dict[Index, list[Index]] = {}
        for index in np.ndindex(self.leading):
            groups.setdefault(tuple(i for a, i in enumerate(index) if a != self._time), []).append(index)
        return list(groups.values())

    def named(self, firsts: list[Index]) -> str:
        """Some of the `series`, each given by its first image, in words."""

        def name(index: Index) -> str:
            along = zip(self._order, index, strict=False)
            return ", ".join(
                f"{'channel' if axis == self.channel_axis else 'index'} {i}"
                for place, (axis, i) in enumerate(along)
                if place != self._time
            )

        rest = [f"and {len(firsts) - _NAMED} more"] if len(firsts) > _NAMED else []
        return "at " + "; ".join([*map(name, firsts[:_NAMED]), *rest])

    def images(self, array: Any) -> Any:
        return array.transpose(self._order)

    def of_image(self, value: Any, index: Index) -> Any:
        """One image's part of an argument: a number if it is constant in space, else a map."""
        value = self.images(value)
        value = value[tuple(min(i, n - 1) for i, n in zip(index, value.shape, strict=False))]
        return float(np.asarray(value).item()) if value.size == 1 else np.broadcast_to(value, self.space)

    def assembled(self, parts: list[Any]) -> Any:
        stack = parts[0] if len(parts) == 1 else np.stack(parts)
        return stack.reshape(*self.leading, *parts[0].shape).transpose(np.argsort(self._order).tolist())

    def per_image(self, values: list[Any]) -> Any:
        return (
            self.assembled([np.full((1,) * len(self.space), v) for v in values])
            if self.leading
            else values[0]
        )
