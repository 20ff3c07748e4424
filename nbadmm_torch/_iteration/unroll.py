"""A fixed number of iterations, as a pure function of a measurement and a plan."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._iteration.admm import State, rates_of, updates_for
from nbadmm_torch._iteration.denoise import Denoised, Denoiser, run_denoised
from nbadmm_torch._iteration.problem import Geometry, Measurement, Problem, on_grid
from nbadmm_torch._iteration.start import back_projected, smoothed, state_from
from nbadmm_torch._iteration.view import evened
from nbadmm_torch._ops.nb_prox import nonnegative


class Plan(NamedTuple):
    """The numbers of a run. The schedules have the shape (iterations, batch)."""

    tau: Tensor  # A field, which `factor` multiplies.
    factor: Tensor
    alpha: Tensor
    log_penalties: Tensor  # With a last axis for data, edge and sign.
    start_width: Tensor  # Per image.
    redraw: Callable[[State, Problem], Tensor] | None = None  # A further factor on τ, two fifths of the way.
    weights: tuple[Tensor, ...] = ()  # What `redraw` and the denoisers depend on.
    denoisers: tuple[Denoiser | None, ...] = ()  # What follows each iteration, if anything does.


def unroll(
    seen: Measurement,
    plan: Plan,
    geometry: Geometry,
    init: Tensor | None = None,
    backend: str = "auto",
    checkpoint: bool = False,
    scenes: list[Tensor] | None = None,
) -> tuple[Problem, State]:
    """The last state, and the problem that says where the frame lies in it.

    `scenes` receives the scene of every iteration.
    """
    problem, logs = on_grid(seen, plan.tau, geometry), plan.log_penalties
    # As in the paper, β changes just before the image update, so proximal steps use the one before.
    rates = rates_of(plan.factor, plan.alpha, torch.cat([logs[:1], logs[:-1]]), logs)
    start = problem.grid.mirror(_start(seen, problem, plan, geometry) if init is None else init)

    updates = updates_for(
        backend, problem, start, rates[0].prior, *plan.weights, opaque=len(plan.denoisers) > 0
    )

    def advanced(now: Denoised, problem: Problem, first: int, last: int) -> Denoised:
        for a, b in [(first, last)] if scenes is None else [(k, k + 1) for k in range(first, last)]:
            now = run_denoised(now, problem, rates[a:b], plan.denoisers[a:b], updates, checkpoint)
            if scenes is not None:
                scenes.append(problem.grid.crop(now.state.scene()))
        return now

    early = len(rates) if plan.redraw is None else len(rates) * 2 // 5
    now = advanced(Denoised(state_from(start, problem)), problem, 0, early)
    del start
    if plan.redraw is not None:
        problem = problem.changed(tau=problem.tau * plan.redraw(*evened(now.state, problem)))
    return problem, advanced(now, problem, early, len(rates)).state


def _start(seen: Measurement, problem: Problem, plan: Plan, geometry: Geometry) -> Tensor:
    if seen.operator is None:
        return nonnegative(smoothed(seen, plan.start_width, geometry.boundary))
    return nonnegative(back_projected(seen, problem, plan.start_width))
