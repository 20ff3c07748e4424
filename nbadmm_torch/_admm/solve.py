"""Algorithm 1 of the paper."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._admm.backend import updates_for
from nbadmm_torch._admm.forward_models import choose_grid
from nbadmm_torch._admm.iteration import StepParameters, Variables, pack_parameters, step
from nbadmm_torch._admm.problem import build_problem
from nbadmm_torch._checks import Backend, Values
from nbadmm_torch._measurement.measurement import (
    Geometry,
    Measurement,
    build_measurement,
    is_constant,
    per_image,
)


@dataclass(frozen=True)
class Solution:
    """What `solve` found. For a batch, `iterations` and `converged` are tensors with one entry per image.

    `converged` says that the stopping rule was met within `max_iterations`. A growing penalty
    meets it by freezing the iterate, so it proves optimality only for `sigma=1` on a convex problem.
    """

    image: Tensor
    iterations: int | Tensor
    converged: bool | Tensor


def solve(
    counts: Values,
    psf: Values | None,
    *,
    r: Values,
    tau: Values,
    alpha: Values,
    beta: Values,
    sigma: float,
    tol: float = 1e-5,
    max_iterations: int = 300,
    backend: Backend = "auto",
    ndim: int | None = None,
) -> Solution:
    """Minimise NLL(Af) + tau·AITV(f) exactly as the paper does: periodic, one penalty, no positivity.

    It starts from f = v = counts and zero w and multipliers, and multiplies `beta` by `sigma` after
    each iteration. Each image stops once ‖fᵏ − fᵏ⁻¹‖ ≤ tol ‖fᵏ‖, and is returned clipped at zero.
    Use it to reproduce the paper. On real data prefer `restore` or `NBADMM`: real scenes do not wrap
    around, and clipping at the end adds flux to sparse images.

    >>> solution = solve(torch.full((8, 8), 5.0), None, r=10, tau=0.1, alpha=0.5, beta=0.1, sigma=1.1)
    >>> solution.iterations, solution.converged
    (1, True)
    """
    checks.check_backend(backend)
    sigma = checks.number(sigma, "sigma", 1)
    tol = checks.number(tol, "tol", 0)
    max_iterations = checks.whole_number(max_iterations, "max_iterations")
    measurement = build_measurement(counts, psf, r, Geometry(ndim, "periodic"))
    if measurement.mixing is not None:
        raise ValueError(
            "psf is a VaryingPSF, which the paper's algorithm does not cover; use NBADMM with tol"
        )
    tau = measurement.field(tau, "tau")
    alpha = _one_per_image(measurement, alpha, "alpha")
    beta = _one_per_image(measurement, beta, "beta")
    checks.check_positive(tau, "tau")
    checks.check_alpha(alpha)
    checks.check_positive(beta, "beta")
    problem = build_problem(measurement, choose_grid(measurement), tau)
    updates = updates_for(backend, problem, alpha, beta)

    # The paper begins each iteration with the image, and `step` ends with it. So the first image comes here,
    # from v = counts and w = 0.
    inverse_beta = beta.reciprocal()
    previous = problem.likelihood.counts
    weights = _paper_parameters(inverse_beta, alpha, sigma).linear
    targets = previous, torch.zeros_like(previous)
    blurred, image = problem.model.update_image(updates.linear, (previous, previous), targets, weights)
    variables = Variables.at(image, problem, blurred)
    iterations = torch.ones_like(beta, dtype=torch.long)
    converged = _norms(image - previous) <= tol * _norms(image)

    for k in range(max_iterations - 1):
        if converged.all():
            break
        previous = variables.image
        variables = step(
            variables, problem, _paper_parameters(inverse_beta * sigma**-k, alpha, sigma), updates
        )
        if converged.any():  # Each image keeps the iterate at which it stopped.
            image = torch.where(per_image(converged, image), image, variables.image)
        else:
            image = variables.image
        iterations = iterations + ~converged
        converged = converged | (_norms(variables.image - previous) <= tol * _norms(variables.image))

    image = image.clamp(min=0).reshape(measurement.shape)
    if not measurement.leading:
        return Solution(image, int(iterations), bool(converged))
    return Solution(image, iterations.reshape(measurement.leading), converged.reshape(measurement.leading))


def _paper_parameters(inverse_beta: Tensor, alpha: Tensor, sigma: float) -> StepParameters:
    """Return one iteration's parameters: one β for data and edges, growing by σ, and no constraint f ≥ 0."""
    step_size = inverse_beta[None]
    zero = torch.zeros_like(step_size)
    (parameters,) = pack_parameters(
        data_step=step_size,
        threshold=step_size,
        alpha=alpha[None],
        data_rescale=zero + 1 / sigma,
        edge_rescale=zero + 1 / sigma,
        nonnegativity_rescale=zero,
        edge_weight=zero + 1,
        nonnegativity_weight=zero,
    )
    return parameters


def _one_per_image(measurement: Measurement, value: Values, name: str) -> Tensor:
    field = measurement.field(value, name)
    if not is_constant(field):
        raise ValueError(f"{name} must be one number per image, not a map")
    return measurement.mean(field)


def _norms(images: Tensor) -> Tensor:
    return torch.linalg.vector_norm(images.detach().flatten(1), dim=1)
