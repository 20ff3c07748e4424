"""The general model's features, perceptron and maps in one pass over the pixels, for inference."""

import math

import numpy as np
from numpy import ndarray

from nbadmm_torch._fused.jit import Kernel, helper, share
from nbadmm_torch._fused.lanes import WIDTH, Lanes, filled, rough_exp2, rough_log2
from nbadmm_torch._fused.memory import get, load, put, store
from nbadmm_torch._fused.root import log1p

FIELDS, FEATURES = 19, 22
OVERWRITTEN = 9, 10, 11, 15, 16, 17  # The two roughnesses, texture, the two matched filters, and misfit.
BLOCK = 4  # Neurons that share each load of an input.


@helper
def _exp(x: Lanes) -> Lanes:
    """A power of two times Taylor's series. The library's has no lanes."""
    power = min(max(x * 1.4426950408889634, -60), 60)
    whole = math.floor(power + 0.5)
    t = (power - whole) * 0.6931471805599453
    series = 1 + t * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720))))))
    return series * rough_exp2(whole)


@helper
def _tanh(x: Lanes) -> Lanes:
    return 1 - 2 / (1 + _exp(2 * x))


@helper
def _log(x: Lanes) -> Lanes:
    exponent = math.floor(rough_log2(x))
    return exponent * math.log(2) + log1p(x / rough_exp2(exponent) - 1)


@helper
def _layer(weights: ndarray, inputs: ndarray, outputs: ndarray) -> None:
    """`weights` has a row for each output, in blocks, and the bias as its last column."""
    count = weights.shape[1] - 1
    for j in range(0, len(weights), BLOCK):
        a, b, c, d = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        p, q = filled(inputs, a[count]), filled(inputs, b[count])
        r, s = filled(inputs, c[count]), filled(inputs, d[count])
        for i in range(count):
            x, at = get(inputs, i), np.uint64(i)
            p, q, r, s = p + a[at] * x, q + b[at] * x, r + c[at] * x, s + d[at] * x
        for n, total in enumerate((p, q, r, s)):
            put(outputs, j + n, total)


@helper
def _silu(values: ndarray, count: int) -> None:
    for i in range(count):
        put(values, i, get(values, i) / (1 + _exp(-get(values, i))))


@Kernel
def forward(
    thread: int,
    threads: int,
    like: ndarray,
    first: ndarray,
    second: ndarray,
    third: ndarray,
    sharpness: ndarray,
    scratch: ndarray,
    *local: ndarray,
) -> None:
    """`General.forward`, on the fields of `LocalStatistics`. Images are `like` (batch, pixel).

    The maps take the places of the fields `OVERWRITTEN`. An even background may have a single pixel.
    """
    batch, pixels = like.shape
    x, y, chunks = scratch[thread, 0], scratch[thread, 1], -(-pixels // WIDTH)
    for task in share(batch * chunks, thread, threads):
        b, k = task // chunks, task % chunks * WIDTH
        noise, scene, light = load(local[0][b], k), load(local[1][b], k), max(load(local[2][b], k), 0)
        fine, middle, wide = load(local[3][b], k), load(local[4][b], k), load(local[5][b], k)
        mean, sky = load(local[12][b], k), load(local[14][b], k)
        background = load(local[13][b], k) if local[13].shape[1] > 1 else filled(x, local[13][b, 0])
        unit, above_sky = 20 / noise, background - sky
        for i in range(11):
            put(x, i, (light if i == 1 else load(local[i + 1][b], k)) * unit)
        for i, amount in enumerate((scene - fine, fine - middle, scene + above_sky, light + above_sky, mean)):
            put(x, 11 + i, amount * unit)
        for i in range(3):
            put(x, 16 + i, load(local[15 + i][b], k))
        for i in range(19):
            value = get(x, i)
            put(x, i, math.copysign(log1p(max(abs(value), 1e-9)), value))
        for i, part in enumerate((background / mean, mean / (noise * noise), load(local[18][b], k))):
            put(x, 19 + i, part)

        _layer(first[b], x, y)
        _silu(y, first.shape[1])
        _layer(second[b], y, x)
        _silu(x, second.shape[1])
        _layer(third[b], x, y)

        tau, knee, flux, emphasis = get(y, 0), get(y, 1), get(y, 4), get(y, 5)
        surroundings = (max(wide, 0) + max(mean - background, 0) + 1e-4) / 2 + min(background, 4 * sky)
        log_scale = _log(noise * surroundings / mean) + 6 * _tanh(emphasis / 3)
        store(
            local[OVERWRITTEN[0]][b], k, log_scale + _log(3 * filled(x, sharpness[b])) + 7 * _tanh(tau / 3.5)
        )
        store(local[OVERWRITTEN[1]][b], k, _log(3 * scene + 0.03 * noise) + 8 * _tanh(knee / 4))
        store(local[OVERWRITTEN[2]][b], k, get(y, 2) - 1)
        store(local[OVERWRITTEN[3]][b], k, get(y, 3))
        store(local[OVERWRITTEN[4]][b], k, _exp(_tanh(flux / 2) / (2 + mean / (4 * noise * sharpness[b]))))
        store(local[OVERWRITTEN[5]][b], k, _exp(log_scale) * noise)
