"""The proximal map of the negative binomial likelihood: the right root of a cubic.

With φ = 1/r and s = 1/β, the stationary points of NLL(v) + (v − u)²/(2s) are the roots of

    h(v) = v (1 + φv)(v − u) + s (v − g),

which is the Poisson quadratic at φ = 0. The classical formulas give every root only to the precision of
the largest, which is about −r. So they serve for one root alone, and the other two follow from their sum
and product. Newton's method then restores the last digits, and carries the derivatives.
"""

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Values

_NEEDS_FENCES = torch.__version__ < "2.7"


def nb_prox(u: Values, counts: Values, r: Values, beta: Values) -> Tensor:
    """The global minimiser over v ≥ 0 of `nb_nll(v, counts, r) + beta/2 (v − u)²`, elementwise.

    All arguments broadcast, and gradients reach all of them. `r=math.inf` is Poisson. The problem
    is not convex where r < u < 1/beta: there the result jumps when another local minimum becomes
    the lower one, and the gradient is that of the minimum returned. In float32, u and u/r must stay
    below 10¹², where their cubes overflow.

    >>> nb_prox(torch.tensor([-3.0, 4.0, 9.0]), counts=4.0, r=10.0, beta=1.0)
    tensor([0.7867, 4.0000, 8.7110])
    """
    u, counts, r, beta = checks.operands(u=u, counts=counts, r=r, beta=beta)
    checks.check_finite(u, "u")
    checks.check_nonnegative(counts, "counts")
    checks.check_r(r)
    checks.check_positive(beta, "beta")
    return nonnegative(cubic_root(u, counts, r.reciprocal(), beta.reciprocal()))


def cubic_root(
    u: Tensor, g: Tensor, phi: Tensor, s: Tensor, steps: int = 2, start: Tensor | None = None
) -> Tensor:
    """`nb_prox` without checks, in terms of φ = 1/r and s = 1/β. Either may be zero.

    Newton's `steps` differentiate the root implicitly, since they start from it held constant. One has
    the derivative −(∂h/∂θ)/h′, and two have the first three. Round-off may end just below zero.
    `start` is the result for no steps, if that is known already.
    """
    b, c, d = torch.addcmul(u.new_ones(()), phi, u, value=-1), s - u, -s * g  # h = φv³ + bv² + cv + d
    v = _fenced(_minimiser(*(x.detach() for x in (u, g, phi, s, b, c, d)))) if start is None else start
    # Below this slope, a root is multiple to working precision, and a step would be noise.
    eps = torch.finfo(u.dtype).eps
    floor = eps ** (2 / 3) * s.detach() + eps**2
    for _ in range(steps):
        linear = torch.addcmul(b, phi, v)
        quadratic = torch.addcmul(c, linear, v)
        slope = torch.addcmul(quadratic, torch.addcmul(linear, phi, v), v)
        v = torch.addcdiv(v, torch.addcmul(d, quadratic, v), slope.clamp(min=floor), value=-1)
    return v


def nonnegative(x: Tensor) -> Tensor:
    """max(x, 0), with the derivative from the right at zero, where `clamp` has none."""
    return torch.where(x < 0, 0, x)


def _fenced(x: Tensor) -> Tensor:
    """x, behind an operation at which the compiler of torch 2.6 stops.

    To plan a backward pass, it walks every path through a run of simple operations, and they multiply.
    """
    return x[None].amin(0) if _NEEDS_FENCES and torch.compiler.is_compiling() else x


def _minimiser(u: Tensor, g: Tensor, phi: Tensor, s: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """The root of h with the lowest objective, to the precision of its distance from the next."""
    # In y = φv, the cubic is y³ + by² + φcy + φ²d; and in t = 3y + b, it is t³ − 3pt + 2q.
    p = torch.addcmul(b.square(), phi, c, value=-3)
    q = torch.addcmul(13.5 * phi.square() * d, b, torch.addcmul(p, phi, c, value=-1.5))
    left = q > 0  # Of three roots, the left is then the further from the middle one.
    side = torch.where(left, 1.0, -1.0).to(q.dtype)
    outer = torch.addcmul(b, side, _outer_root(p, q.abs()))  # −3y at that root.

    # Dividing that root out from the constant term upwards is stable where it is the largest.
    product = d / outer  # A third of that of the other two roots,
    total = torch.addcmul(c, phi, product, value=-3) / outer  # and minus a third of their sum.
    spread = torch.addcmul(product, total, total, value=-0.75).abs().sqrt()
    further = torch.addcmul(-1.5 * total, side, spread, value=3**0.5)

    # The objective's slope is h times a decreasing weight. So an outer root on the left is the lower
    # minimum, unless it is negative; one on the right has a rival, if anywhere then between g and itself.
    first = outer / (-3 * phi)
    rival = further.clamp(g, first)
    v = torch.where(_is_lower(rival, first, u, d, phi, s), rival, first)
    return torch.where(left & (b > 0), further, v)


def _outer_root(p: Tensor, q: Tensor) -> Tensor:
    """The largest root of t³ − 3pt = 2q ≥ 0: Cardano's if it is the only one, and otherwise Viète's."""
    ratio = p / q
    discriminant = torch.addcmul(p.new_ones(()), p * ratio, ratio, value=-1)  # Over q², to stay in range.
    size = discriminant.abs().sqrt()
    term = (torch.addcmul(q, q, size).log() / 3).exp()  # A cube root, twice as quick as by a power.
    cardano = torch.addcdiv(term, p, term).nan_to_num(0, 0, 0)
    viete = torch.addcmul(p.new_zeros(()), p.abs().sqrt(), (size.atan() / 3).cos(), value=2)
    return torch.where(discriminant < 0, viete, cardano)


def _is_lower(low: Tensor, high: Tensor, u: Tensor, d: Tensor, phi: Tensor, s: Tensor) -> Tensor:
    """Whether the objective is lower at `low` than at `high`, in terms that do not cancel when g ≫ r."""
    r, width = phi.reciprocal(), high - low
    rise = torch.special.xlog1py(d, width / torch.addcmul(low, low * phi, high))
    rise = torch.addcmul(rise, s * r, torch.log1p(width / (r + low)))  # That of the likelihood, times s.
    return rise > width * (u - low.lerp(high, 0.5))
