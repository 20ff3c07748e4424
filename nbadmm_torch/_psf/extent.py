"""How large a window the PSF of a microscope needs."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize

from nbadmm_torch import _checks as checks
from nbadmm_torch._psf.microscope import Microscope

_RINGS = 6  # Half the usual window, in Airy radii.
_RINGS_OF_A_CONE = 12  # The same for a wide-field volume.
_AXIAL_LOBES = 3  # Half its depth, in axial periods.
_LIGHT_KEPT = 0.9  # Of a wide-field cone, in a window made for an image. The rest is a nearly even glow.
_LARGEST_WINDOW = 2**23  # Pixels in such a window.


def choose_shape(
    microscope: Microscope, pixel_size: Sequence[float], image_shape: Sequence[int] | None
) -> list[int]:
    """Return an odd shape that holds the core and its aberration, and the haze in any image given."""

    def count_pixels(along: float, across: float) -> np.ndarray:
        return np.ceil(np.array([along, across, across][-len(pixel_size) :]) / pixel_size)

    has_cone = len(pixel_size) == 3 and microscope.pinhole is None
    rings = _RINGS_OF_A_CONE if has_cone else _RINGS
    slope = _find_cone_slope(microscope.na / microscope.refractive_index)
    steep_ray = 0.9 * min(microscope.na, microscope.object_index)
    aberration = float(abs(microscope.find_ray_focus(steep_ray) - microscope.find_ray_focus(0.0)))
    least = count_pixels(
        _AXIAL_LOBES * microscope.axial_period + aberration,
        rings * microscope.airy_radius + slope * aberration,
    )
    half = least
    if image_shape is not None:
        if np.shape(image_shape) != (len(pixel_size),):
            raise ValueError(
                f"image_shape must have the {len(pixel_size)} axes of pixel_size, got {image_shape}"
            )
        farthest = np.array([checks.whole_number(side, "image_shape") for side in image_shape]) - 1
        if microscope.pinhole is not None:
            half = np.minimum(np.ceil(least * microscope.pinhole), farthest)
        elif has_cone:
            depth = farthest[0] * pixel_size[0]
            half = np.minimum(count_pixels(depth, slope * (depth + aberration)), farthest)
        while np.prod(2 * np.maximum(half, least) + 1) > _LARGEST_WINDOW and (half > least).any():
            half = np.floor(0.95 * half)
    return [2 * int(side) + 1 for side in np.maximum(half, least)]


def _find_cone_slope(sine: float) -> float:
    """Return the radius, over the half depth, of the cylinder that holds `_LIGHT_KEPT` of a cone of rays."""
    tangent = math.tan(math.asin(sine))

    def share(radius: float) -> float:
        """A plane at z keeps all while the cone fits, and then radius² / (radius² + z²) / sine²."""
        return radius / tangent + radius / sine**2 * (math.atan(1 / radius) - math.atan(1 / tangent))

    return optimize.brentq(lambda radius: share(radius) - _LIGHT_KEPT, 1e-6 * tangent, tangent)
