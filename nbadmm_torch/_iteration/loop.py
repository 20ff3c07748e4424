"""The one loop: rounds of ADMM steps, with the regulariser reweighted before each.

A controller gives each round its length and its penalties, and says when to stop. `Scheduled` follows a
plan for a fixed number of iterations. `adaptive.Adaptive` follows the residuals.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from nbadmm_torch._iteration.admm import State, step_parameters
from nbadmm_torch._iteration.backend import Updates
from nbadmm_torch._iteration.denoise import Denoised, Denoiser, run_denoised
from nbadmm_torch._iteration.problem import Problem
from nbadmm_torch._iteration.regularisers import Regulariser


class Progress(NamedTuple):
    """Where a run has come to. Another run may go on from here."""

    state: State
    log_penalties: Tensor | None = None  # Of the last iteration, which scale the duals: (batch, 3).
    iterations: int = 0  # Since the very start.

    def copy(self) -> "Progress":
        """With a state of its own, for updates that overwrite it."""
        return self._replace(state=State(*(part.detach().clone() for part in self.state)))


class Round(NamedTuple):
    """A problem, and the numbers of each iteration on it, of shape (iterations, batch)."""

    problem: Problem
    tau: Tensor  # A factor on the problem's.
    alpha: Tensor
    log_penalties: Tensor  # With a last axis for data, edge and non-negativity.
    relaxation: float
    denoisers: Sequence[Denoiser | None] = ()  # What follows each iteration, if anything does.


class Controller(Protocol):
    def next_round(self, progress: Progress) -> Round | None:
        """`None` ends the run."""


def iterate(
    progress: Progress,
    controller: Controller,
    updates: Updates,
    checkpoint: bool = False,
    scenes: list[Tensor] | None = None,
) -> Progress:
    """Run rounds until the controller has none left. `scenes` receives the scene of every iteration."""
    current = Denoised(progress.state)
    while (this_round := controller.next_round(progress)) is not None:
        log_penalties, count = this_round.log_penalties, this_round.log_penalties.shape[0]
        # As in the paper, β changes just before the image update, so proximal steps use the one before.
        last = log_penalties[:1] if progress.log_penalties is None else progress.log_penalties[None]
        steps = step_parameters(
            this_round.tau,
            this_round.alpha,
            torch.cat([last, log_penalties[:-1]]),
            log_penalties,
            this_round.relaxation,
        )
        for a, b in [(0, count)] if scenes is None else [(k, k + 1) for k in range(count)]:
            current = run_denoised(
                current, this_round.problem, steps[a:b], this_round.denoisers[a:b], updates, checkpoint
            )
            if scenes is not None:
                scenes.append(this_round.problem.grid.crop(current.state.scene()))
        progress = Progress(current.state, log_penalties[-1], progress.iterations + count)
        this_round = None  # Its maps are freed before the next are made.
    return progress


class Scheduled:
    """Cuts rounds from the first `count` iterations of `schedule`, which follows `done` earlier ones.

    Where the regulariser has penalties of its own, those of the schedule are offsets to them.
    """

    def __init__(self, schedule: Round, regulariser: Regulariser, done: int, count: int) -> None:
        self._schedule, self._regulariser, self._done, self._count = schedule, regulariser, done, count
        self.last: Problem | None = None  # With the maps of the last round, once that has begun.

    def next_round(self, progress: Progress) -> Round | None:
        schedule, regulariser = self._schedule, self._regulariser
        first, count = progress.iterations - self._done, self._count
        if first == count:
            return None
        problem, base = regulariser.reweight(
            progress.state, schedule.problem, progress.iterations, convex=False
        )
        last = min(first + regulariser.round_length(progress.iterations, problem), count)
        self.last = problem if last == count else None
        log_penalties = (
            schedule.log_penalties[first:last] if base is None else schedule.log_penalties[first:last] + base
        )
        return Round(
            problem,
            schedule.tau[first:last],
            schedule.alpha[first:last],
            log_penalties,
            schedule.relaxation,
            schedule.denoisers[first:last],
        )
