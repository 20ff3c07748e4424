"""One ADMM iteration, and the loop that repeats it.

    minimise  NLL(v + background) + τ (‖w‖₁ − α‖w‖₂,₁)   subject to   v = Af,  w = Df,  p = f,  p ≥ 0

Each constraint has its own ADMM penalty β and its own scaled dual: data (v), edge (w) and non-negativity (p).
The loop runs *rounds*: a few iterations on one fixed problem. Between rounds a regulariser may reweight the
problem. A *controller* gives the loop each round, and says when to stop.
"""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint as checkpointed

from nbadmm_torch._admm.backend import Updates
from nbadmm_torch._admm.problem import Problem
from nbadmm_torch._measurement.measurement import per_image
from nbadmm_torch._ops.eager import is_eager


@dataclass(frozen=True, eq=False)
class Schedule:
    """The numbers of each iteration, of shape (iterations, *images). It unpacks as `tau, alpha, beta`.

    Attributes:
        tau: The regularisation weight. Within a run, it is a factor on the penalty's map of τ.
        alpha: The weight of AITV's isotropic term.
        log_betas: The logarithms of the three ADMM penalties, on a last axis.
    """

    tau: Tensor
    alpha: Tensor
    log_betas: Tensor

    @property
    def beta(self) -> Tensor:
        """The ADMM penalty on the data constraint v = Af."""
        return self.log_betas[..., 0].exp()

    @property
    def edge_beta(self) -> Tensor:
        """The ADMM penalty on the edge constraint w = Df."""
        return self.log_betas[..., 1].exp()

    @property
    def nonnegativity_beta(self) -> Tensor:
        """The ADMM penalty on the constraint p = f ≥ 0."""
        return self.log_betas[..., 2].exp()

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.tau, self.alpha, self.beta))

    def __getitem__(self, index: int) -> Tensor:
        return tuple(self)[index]


class Variables(NamedTuple):
    """ADMM's variables on the grid: f, Af and the three scaled duals."""

    image: Tensor
    blurred: Tensor
    data_dual: Tensor
    edge_dual: Tensor
    nonnegativity_dual: Tensor

    @staticmethod
    def at(image: Tensor, problem: Problem, blurred: Tensor | None = None) -> Variables:
        """Return the variables at the start of a run from `image`, with zero duals."""
        if blurred is None:
            blurred = problem.model.blur(image)
        return Variables(
            image.contiguous(),
            blurred.contiguous(),
            data_dual=image.new_zeros(problem.likelihood.counts.shape),
            edge_dual=image.new_zeros((image.ndim - 1, *image.shape)),
            nonnegativity_dual=image.new_zeros(image.shape),
        )

    def scene(self) -> Tensor:
        """Return the next p: the image, projected onto f ≥ 0 as the iteration itself does."""
        return (self.image + self.nonnegativity_dual).relu()


class State(NamedTuple):
    """All that a run needs to go on from where it stopped."""

    variables: Variables
    log_betas: Tensor | None = None  # Of the last iteration, by which the duals are scaled: (batch, 3).
    iterations: int = 0  # Since the very start.
    removed: Tensor | None = None  # What a denoiser has just taken from the image. See `after_denoising`.

    def after_denoising(self, denoised: Tensor) -> State:
        """Return the state in which the next p is the denoised image, as in plug-and-play ADMM.

        The dual y becomes denoised − f, so that `scene()` projects the denoised image. The rest of the old y
        is kept as `removed`. The next step adds that back, so the data can win back what the denoiser took.
        """
        image, blurred, data_dual, edge_dual, nonnegativity_dual = self.variables
        change = (denoised - image).contiguous()
        variables = Variables(image, blurred, data_dual, edge_dual, change)
        return State(variables, self.log_betas, self.iterations, nonnegativity_dual - change)


class StepParameters(NamedTuple):
    """The numbers of one iteration, with a row for each image, packed as each update takes them."""

    data: Tensor
    prior: Tensor
    linear: Tensor
    relaxation: float = 1.0


def pack_parameters(
    *,
    data_step: Tensor,
    threshold: Tensor,
    alpha: Tensor,
    data_rescale: Tensor,
    edge_rescale: Tensor,
    nonnegativity_rescale: Tensor,
    edge_weight: Tensor,
    nonnegativity_weight: Tensor,
    relaxation: float = 1.0,
) -> list[StepParameters]:
    """Return the parameters of each iteration, from numbers of shape (iterations, batch).

    `data_step` is 1/β of the data constraint, and `threshold` the factor on τ over the edge constraint's β.
    A *rescale* is a constraint's old β over its new one. A *weight* is its new β over that of the data.
    """
    weights = edge_weight, nonnegativity_weight
    data = torch.stack([data_step, data_rescale], -1)
    prior = torch.stack([threshold, alpha, edge_rescale, nonnegativity_rescale, *weights], -1)
    linear = torch.stack(weights, -1)
    rows = zip(data.unbind(), prior.unbind(), linear.unbind(), strict=True)
    return [StepParameters(*row, relaxation) for row in rows]


def step(
    variables: Variables,
    problem: Problem,
    parameters: StepParameters,
    updates: Updates,
    removed: Tensor | None = None,
) -> Variables:
    """Return the variables after one iteration: the proximal steps with their duals, then the image.

    v ← nb_prox(Af + x)       x ← rescale (x + Af − v)
    w ← aitv_prox(Df + z)     z ← rescale (z + Df − w)
    p ← max(f + y, 0)         y ← rescale (y + f − p)
    f ← argmin β_v ‖Af − v + x‖² + β_w ‖Df − w + z‖² + β_p ‖f − p + y‖²
    """
    model, likelihood, penalty = problem
    image, blurred, data_dual, edge_dual, nonnegativity_dual = variables
    relaxation = parameters.relaxation

    def update_likelihood(detected: Tensor, factor: Tensor | None) -> tuple[Tensor, Tensor]:
        return likelihood.update(updates.data, detected, data_dual, factor, parameters.data, relaxation)

    data_target, new_data_dual = model.update_data(update_likelihood, blurred)
    prior_target, edge_dual, nonnegativity_dual = updates.prior(
        image, edge_dual, nonnegativity_dual, *penalty.maps(),
        parameters.prior, stencil=model.stencil, relaxation=relaxation,
    )  # fmt: skip
    if removed is not None:  # What a denoiser removed rejoins the dual y, and so leaves the target.
        *_, rescale, _, weight = parameters.prior.unbind(1)
        removed = per_image(rescale, image) * removed
        prior_target = prior_target - per_image(weight, image) * removed
        nonnegativity_dual = nonnegativity_dual + removed
    blurred, image = model.update_image(
        updates.linear, (blurred, image), (data_target, prior_target), parameters.linear
    )
    return Variables(image, blurred, new_data_dual, edge_dual, nonnegativity_dual)


class Round(NamedTuple):
    """A problem, and the iterations to run on it."""

    problem: Problem
    schedule: Schedule
    relaxation: float

    def step_parameters(self, last_log_betas: Tensor | None) -> list[StepParameters]:
        """Return each iteration's parameters, given the penalties of the iteration before the round.

        As in the paper, β changes just before the image update, so the proximal steps use the β before.
        """
        new = self.schedule.log_betas
        old = torch.cat([new[:1] if last_log_betas is None else last_log_betas[None], new[:-1]])
        data_step, edge_step = (-old[..., :2]).exp().unbind(-1)
        data_rescale, edge_rescale, nonnegativity_rescale = (old - new).exp().unbind(-1)
        edge_weight, nonnegativity_weight = (new[..., 1:] - new[..., :1]).exp().unbind(-1)
        return pack_parameters(
            data_step=data_step,
            threshold=self.schedule.tau * edge_step,
            alpha=self.schedule.alpha,
            data_rescale=data_rescale,
            edge_rescale=edge_rescale,
            nonnegativity_rescale=nonnegativity_rescale,
            edge_weight=edge_weight,
            nonnegativity_weight=nonnegativity_weight,
            relaxation=self.relaxation,
        )


class Controller(Protocol):
    def next_round(self, state: State) -> Round | None:
        """Return the round to run from this state, or `None` to end the run."""


def iterate(
    state: State,
    controller: Controller,
    updates: Updates,
    checkpoint: bool = False,
    after_step: Callable[[State], State] | None = None,
) -> State:
    """Run rounds until the controller has none left. `after_step` sees, and may change, every state."""
    while (this_round := controller.next_round(state)) is not None:
        steps = this_round.step_parameters(state.log_betas)
        length = len(steps) if after_step is None else 1
        for first in range(0, len(steps), length):
            part = steps[first : first + length]
            variables = run_steps(
                state.variables, this_round.problem, part, updates, checkpoint, state.removed
            )
            log_betas = this_round.schedule.log_betas[first + length - 1]
            state = State(variables, log_betas, state.iterations + length)
            if after_step is not None:
                state = after_step(state)
        this_round = None  # Its maps are freed before the next are made.
    return state


def run_steps(
    variables: Variables,
    problem: Problem,
    steps: Sequence[StepParameters],
    updates: Updates,
    checkpoint: bool = False,
    removed: Tensor | None = None,
) -> Variables:
    """Return the variables after these steps. Checkpointing keeps only those of every √n-th step."""
    if checkpoint and can_checkpoint():
        length = math.ceil(len(steps) ** 0.5)
        for first in range(0, len(steps), length):
            part = steps[first : first + length]
            tensors = checkpointed(_segment, problem, part, updates, removed, *variables, use_reentrant=False)
            variables = Variables(*tensors)
            removed = None
        return variables
    for parameters in steps:
        variables = step(variables, problem, parameters, updates, removed)
        removed = None
    return variables


def can_checkpoint() -> bool:
    return torch.is_grad_enabled() and (torch.compiler.is_compiling() or is_eager())


def _segment(
    problem: Problem,
    steps: Sequence[StepParameters],
    updates: Updates,
    removed: Tensor | None,
    *variables: Tensor,
) -> tuple[Tensor, ...]:
    return tuple(run_steps(Variables(*variables), problem, steps, updates, removed=removed))
