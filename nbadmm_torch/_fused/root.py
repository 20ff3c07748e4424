"""The prox of the likelihood on lanes: the right root of the cubic h of `_ops.nb_prox`.

Here square roots are cheap and trigonometry is dear, so Newton's method finds it. h is concave left of
its inflection and convex right of it; started beyond an outer root, the steps approach that root
monotonically.
"""

import math

from nbadmm_torch._fused.jit import helper
from nbadmm_torch._fused.lanes import Lanes, any_of, filled, limits, rough_exp2, rough_log2, where

Cubic = tuple[Lanes, Lanes, Lanes, Lanes]  # From the highest power down.
_MOST_STEPS = 8


@helper
def poisson_root(u: Lanes, g: Lanes, s: Lanes) -> Lanes:
    """The case φ = 0, by whichever form of the quadratic's root does not cancel."""
    half, product = 0.5 * (u - s), s * g
    far = abs(half) + math.sqrt(half * half + product)
    return where(half > 0, far, product / (far + limits(u)[1]))


@helper
def cubic(u: Lanes, g: Lanes, phi: Lanes, s: Lanes) -> tuple[Cubic, Lanes]:
    """h times a scale that keeps squares in range, and that scale."""
    scale = 1 / (1 + s + phi * max(abs(u), g))
    return (phi * scale, (1 - phi * u) * scale, (s - u) * scale, -(s * scale) * g), scale


@helper
def _value_and_slope(h: Cubic, v: Lanes) -> tuple[Lanes, Lanes]:
    linear = h[0] * v + h[1]
    quadratic = linear * v + h[2]
    return quadratic * v + h[3], (h[0] * v + linear) * v + quadratic


@helper
def value_and_floored_slope(h: Cubic, v: Lanes) -> tuple[Lanes, Lanes]:
    """Below the floor, a root is multiple to working precision, and a step would be noise."""
    value, slope = _value_and_slope(h, v)
    eps = limits(v)[0]
    return value, max(slope, eps ** (2 / 3) * abs(h[2]) + eps * eps)


@helper
def root(u: Lanes, g: Lanes, phi: Lanes, s: Lanes) -> Lanes:
    if not any_of(phi > 0):
        return poisson_root(u, g, s)
    h, (eps, tiny) = cubic(u, g, phi, s)[0], limits(u)
    inverse = 1 / max(h[0], tiny)
    pivot = max(-h[1], 0) * inverse * (1 / 3)  # The inflection, or zero if that is negative.
    value, slope = _value_and_slope(h, pivot)
    # The distance t to the root solves h[0] t³ + bend t² + slope t = gap. Dropping a term bounds it.
    gap, bend, rising = abs(value), max(h[1], 0), slope > 0
    half = 0.5 * (abs(slope) + math.sqrt(slope * slope + 4 * bend * gap)) + tiny
    cube, dip = gap * inverse, math.sqrt(max(-slope, 0) * inverse)
    cube_root = where(cube < 1 / tiny, rough_exp2(rough_log2(cube) * (1 / 3)), cube)  # At most 7% too large.
    reach = min(where(rising, gap, half) / where(rising, half, bend), cube_root + dip)
    v = where(value > 0, max(pivot - reach, 0), pivot + reach)

    # Of three roots, this one is the further from the middle one. The objective's slope is h times a
    # decreasing weight, so on the left it is the lower minimum. On the right it has a rival if the
    # cubic's local maximum, 0.385·|slope|·dip above `value`, is positive.
    contested = (h[1] < 0) & (h[2] > 0) & (value <= 0) & (gap < -0.3849 * slope * dip)
    for _ in range(_MOST_STEPS):
        value, slope = value_and_floored_slope(h, v)
        change = value / slope
        v = max(v - change, 0)
        if not any_of(abs(change) > eps**0.5 * v + tiny):  # Convergence is quadratic.
            break
    return where(contested, _lower_minimum(v, u, g, 1 / phi, s), v) if any_of(contested) else v


@helper
def _lower_minimum(high: Lanes, u: Lanes, g: Lanes, r: Lanes, s: Lanes) -> Lanes:
    """Of the right root `high` and the left one, that with the lower objective."""
    inverse = 1 / high
    ratio = r * inverse
    product = ratio * s * abs(g)  # A count may be −0.0, and `low` is a divisor.
    mean = 0.5 * ((s - u) * ratio - product * inverse)
    low = product / (mean + math.sqrt(max(mean * mean - product, 0)))
    width = high - low
    pull = g * log1p(min(r * width / (low * (r + high)), 1 / limits(u)[1]))
    rise = s * (r * log1p(width / (r + low)) - pull)
    return where(rise >= width * (u - 0.5 * (high + low)), low, high)


@helper
def log1p(x: Lanes) -> Lanes:
    """From the series of artanh, after taking out a power of two. The library's has no lanes."""
    exponent = math.floor(rough_log2(1 + x) + 0.5)
    power = rough_exp2(exponent)
    z = (x + (1 - power)) / (x + (1 + power))  # At most 1/5.
    series = filled(x, 0)
    for odd in range(21 if limits(x)[0] < 1e-10 else 9, 0, -2):
        series = series * (z * z) + 2 / odd
    return exponent * math.log(2) + z * series
