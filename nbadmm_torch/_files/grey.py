"""Pictures as grey planes, for training and demonstration."""

import numpy as np

from nbadmm_torch._files.picture import Picture

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601, as in Pillow's "L".


def grey_planes(picture: Picture) -> np.ndarray:
    """A float32 array of shape (planes, Y, X), with RGB reduced to its luma."""
    data, axes = np.array(picture.data, np.float32), picture.axes
    if "S" in axes and data.shape[axes.index("S")] == 3:
        data, axes = np.moveaxis(data, axes.index("S"), -1) @ _LUMA, axes.replace("S", "")
    data = np.moveaxis(data, (axes.index("Y"), axes.index("X")), (-2, -1))
    return np.ascontiguousarray(data.reshape(-1, *data.shape[-2:]))
