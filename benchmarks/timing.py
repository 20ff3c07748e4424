"""Timing two things against each other on a machine whose speed drifts."""

import time
from collections.abc import Callable

import numpy as np


def interleaved(*works: Callable[[], object], rounds: int) -> np.ndarray:
    """Return seconds of shape (works, rounds), after a warm-up. Taking turns lets drift cancel in ratios."""
    seconds = np.empty((len(works), rounds + 1))
    for turn in range(rounds + 1):
        for index, work in enumerate(works):
            start = time.perf_counter()
            work()
            seconds[index, turn] = time.perf_counter() - start
    return seconds[:, 1:]


def spread(values: np.ndarray, unit: str = "×") -> str:
    """Return the median as text, with the quartiles in brackets."""
    low, middle, high = np.percentile(values, [25, 50, 75])
    return f"{middle:.3g}{unit} ({low:.3g}–{high:.3g})"
