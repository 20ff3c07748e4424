"""Zernike polynomials, numbered and scaled as by Noll (1976).

Each has an RMS of 1 over the unit disc. The angle runs from X (the columns) towards Y (the rows). An even
index has the cosine of the angle, and an odd index has the sine.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

_NAMES = {
    (1, 1): "tilt",
    (2, 0): "defocus",
    (2, 2): "astigmatism",
    (3, 1): "coma",
    (3, 3): "trefoil",
    (4, 0): "spherical",
    (4, 2): "secondary astigmatism",
    (4, 4): "quadrafoil",
    (5, 1): "secondary coma",
    (5, 3): "secondary trefoil",
    (5, 5): "pentafoil",
    (6, 0): "secondary spherical",
}


def count_terms(order: int) -> int:
    """Return the last Noll index whose radial order is at most `order`."""
    return (order + 1) * (order + 2) // 2


def split_index(index: int) -> tuple[int, int]:
    """Return the radial order and the angular frequency of a Noll index.

    >>> [split_index(index) for index in (4, 5, 7, 11, 22)]
    [(2, 0), (2, 2), (3, 1), (4, 0), (6, 0)]
    """
    order = (math.isqrt(8 * index - 7) - 1) // 2
    place = index - count_terms(order - 1)
    return order, place - (place + order) % 2


def name_term(index: int) -> str:
    """Return the usual name of a term, with its Noll index.

    >>> name_term(8)
    'Z8 (coma)'
    """
    order, frequency = split_index(index)
    name = _NAMES.get((order, frequency), f"order {order}")
    return f"Z{index} ({name})"


def evaluate_terms(indices: Sequence[int], y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the terms with these Noll `indices`, along a new first axis. The pupil has radius 1."""
    radius = np.hypot(y, x)
    angle = np.arctan2(y, x)
    terms = []
    for index in indices:
        order, frequency = split_index(index)
        jacobi = special.eval_jacobi((order - frequency) // 2, 0, frequency, 2 * radius**2 - 1)
        term = math.sqrt(order + 1) * radius**frequency * jacobi
        if frequency:
            wave = np.sin if index % 2 else np.cos
            term = math.sqrt(2) * term * wave(frequency * angle)
        terms.append(term)
    return np.stack(terms)
