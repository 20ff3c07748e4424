"""The proximal map of the negative binomial likelihood: the right root of a cubic.

With φ = 1/r and s = 1/β, the stationary points of NLL(v) + (v − u)²/(2s) are the roots of

    h(v) = v (1 + φv)(v − u) + s (v − g),

which is the Poisson quadratic at φ = 0. Cardano's formula cancels badly for large r, so the root is
found by Newton's method. h is concave left of its inflection and convex right of it; started beyond
an outer root, Newton's method approaches that root monotonically. A start within a factor of two
makes a fixed number of steps enough, so there is no data-dependent loop.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Values

_NEEDS_FENCES = torch.__version__ < "2.7"


def nb_prox(u: Values, counts: Values, r: Values, beta: Values) -> Tensor:
    """The global minimiser over v ≥ 0 of `nb_nll(v, counts, r) + beta/2 (v − u)²`, elementwise.

    All arguments broadcast, and gradients reach all of them. `r=math.inf` is Poisson. The problem
    is not convex where r < u < 1/beta: there the result jumps when another local minimum becomes
    the lower one, and the gradient is that of the minimum returned.

    >>> nb_prox(torch.tensor([-3.0, 4.0, 9.0]), counts=4.0, r=10.0, beta=1.0)
    tensor([0.7867, 4.0000, 8.7110])
    """
    u, counts, r, beta = checks.operands(u=u, counts=counts, r=r, beta=beta)
    checks.check_finite(u, "u")
    checks.check_nonnegative(counts, "counts")
    checks.check_r(r)
    checks.check_positive(beta, "beta")
    return cubic_root(u, counts, r.reciprocal(), beta.reciprocal())


def cubic_root(u: Tensor, g: Tensor, phi: Tensor, s: Tensor) -> Tensor:
    """`nb_prox` without checks, in terms of φ = 1/r and s = 1/β. Either may be zero."""
    scale = (1 + s + phi * torch.maximum(u.abs(), g)).detach().reciprocal()  # Keeps squares in range.
    h = _Cubic(phi * scale, (1 - phi * u) * scale, (s - u) * scale, -(s * scale) * g)

    fixed = _Cubic(h.c3.detach(), h.c2.detach(), h.c1.detach(), h.c0.detach())
    v, on_left = _beyond_outer_root(fixed)
    floor = _slope_floor(fixed)
    for _ in range(5 if u.dtype == torch.float64 else 4):
        v = _fenced(fixed.newton(v, floor))
    # Of three roots, the one found is the further from the middle one. The objective's slope is h
    # times a decreasing weight, so on the left it is the lower minimum; on the right it may not be.
    low, exists = _left_root(fixed, v)
    low_wins = _objective_rise(low, v, u.detach(), g.detach(), phi.detach(), s.detach()) >= 0
    v = torch.where(exists & low_wins & ~on_left, low, v)

    # Implicit differentiation. From a root held constant, one Newton step has the derivative
    # −(∂h/∂θ)/h′ of the implicit function; two steps have its first three derivatives.
    return nonnegative(h.newton(h.newton(v, floor), floor))


def nonnegative(x: Tensor) -> Tensor:
    """max(x, 0), with the derivative from the right at zero, where `clamp` has none."""
    return torch.where(x < 0, 0, x)


def _fenced(x: Tensor) -> Tensor:
    """x, behind an operation at which the compiler of torch 2.6 stops.

    To plan a backward pass, it walks every path through a run of simple operations: through Newton's
    steps, that does not end in any useful time.
    """
    return x[None].amin(0) if _NEEDS_FENCES and torch.compiler.is_compiling() else x


class _Cubic(NamedTuple):
    c3: Tensor
    c2: Tensor
    c1: Tensor
    c0: Tensor

    def value_and_slope(self, v: Tensor) -> tuple[Tensor, Tensor]:
        linear = torch.addcmul(self.c2, self.c3, v)
        quadratic = torch.addcmul(self.c1, linear, v)
        slope = torch.addcmul(quadratic, torch.addcmul(linear, self.c3, v), v)
        return torch.addcmul(self.c0, quadratic, v), slope

    def newton(self, v: Tensor, floor: Tensor) -> Tensor:
        value, slope = self.value_and_slope(v)
        return v - value / slope.clamp(min=floor)


def _slope_floor(h: _Cubic) -> Tensor:
    """The slope below which a root is multiple to working precision, and a step would be noise."""
    eps = torch.finfo(h.c1.dtype).eps
    return eps ** (2 / 3) * h.c1.abs() + eps**2


def _beyond_outer_root(h: _Cubic) -> tuple[Tensor, Tensor]:
    """A start just outside a non-negative outer root, and whether that root is the left one."""
    tiny = torch.finfo(h.c3.dtype).tiny
    c3 = h.c3.clamp(min=tiny)
    pivot = (-h.c2).clamp(min=0.0) / (3 * c3)  # The inflection, or zero if that is negative.
    value, slope = h.value_and_slope(pivot)
    # The distance t to the root solves c3 t³ + bend t² + slope t = gap. Dropping a term bounds it.
    gap, bend = value.abs(), h.c2.clamp(min=0.0)
    half = (slope.abs() + (slope.square() + 4 * bend * gap).sqrt()) / 2 + tiny
    quadratic_bound = torch.where(slope > 0, gap / half, half / bend)
    cubic_bound = (gap / c3) ** (1 / 3) + ((-slope).clamp(min=0.0) / c3).sqrt()
    reach = torch.minimum(quadratic_bound, cubic_bound)
    on_left = value > 0
    return torch.where(on_left, (pivot - reach).clamp(min=0.0), pivot + reach), on_left


def _left_root(h: _Cubic, right: Tensor) -> tuple[Tensor, Tensor]:
    """The other local minimum, and where there is one.

    The other two roots have the product and sum below. Dividing the large root out from the constant
    term upwards avoids cancellation.
    """
    product = -h.c0 / (h.c3 * right)
    total = (h.c1 / h.c3 - product) / right
    discriminant = total.square() - 4 * product
    exists = (h.c2 < 0) & (h.c1 > 0) & (total > 0) & (discriminant > 0)
    return 2 * product / (total + discriminant.clamp(min=0.0).sqrt()), exists


def _objective_rise(low: Tensor, high: Tensor, u: Tensor, g: Tensor, phi: Tensor, s: Tensor) -> Tensor:
    """The objective at `high` minus that at `low`."""
    r, width = phi.reciprocal(), high - low
    likelihood = (r + g) * torch.log1p(width / (r + low)) - torch.where(g > 0, g * (high / low).log(), 0)
    return likelihood + width / s * ((high + low) / 2 - u)
