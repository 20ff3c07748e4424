"""The level that a measured PSF stands on."""

import numpy as np


def without_base(psf: np.ndarray, notes: list[str]) -> np.ndarray:
    return psf
