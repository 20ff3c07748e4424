"""`Regulariser`, the interface between a prior and the iteration, and what a regulariser is shown."""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as checkpointed

from nbadmm_torch import _checks as checks
from nbadmm_torch._admm.backend import Updates
from nbadmm_torch._admm.convergence import curvature_log_betas
from nbadmm_torch._admm.equivalent import as_plain_blur
from nbadmm_torch._admm.iteration import Round, Schedule, State, Variables, can_checkpoint
from nbadmm_torch._admm.problem import AITV, Penalty, Problem
from nbadmm_torch._defaults.power_laws import mixed_scene_laws
from nbadmm_torch._measurement.measurement import Measurement, is_constant, per_image
from nbadmm_torch._measurement.statistics import ImageStatistics
from nbadmm_torch._ops.grid import Grid

WIDEST_LOG_FACTOR = 8.0  # Learned factors stay within e^±8, so no optimiser can reach zero or infinity.
_READ_NOISE_PERIOD = 5  # Iterations between reweightings of a likelihood with read noise.
_DARK_SHARE = 0.05  # Of the mean count. It is added to the fit, whose noise would otherwise reach zero.


class Plan(NamedTuple):
    """What is settled before a run starts."""

    measurement: Measurement
    statistics: ImageStatistics
    tau: Tensor  # A field on the frame, on which the schedule's τ is a factor.
    default_tau: Tensor  # What that field is if the caller gives none: one number for each image.
    beta: Tensor | None  # The data constraint's β for each image, if the caller gave one.
    schedule: Schedule
    start_width: Tensor  # Of the Gaussian that smooths the first image, in pixels.
    first_iteration: int  # Above 0 for a run that continues another.
    rows: Tensor | slice  # Which row of a learned table each iteration takes.
    checkpoint: bool
    validate: bool

    def rescheduled(self, schedule: Schedule, start_width: Tensor) -> Plan:
        changes = {"schedule": schedule, "start_width": start_width}
        return Plan(*[changes.get(name, getattr(self, name)) for name in Plan._fields])  # type: ignore[arg-type]


class Estimate:
    """What a regulariser is shown of a run.

    Images have the shape (batch, *grid) and are in counts. The grid is the frame with a margin around it.

    Attributes:
        iteration: How many iterations have been taken.
        workspace: A dictionary that lasts for one call of the layer, for whatever the regulariser keeps.
    """

    def __init__(
        self, state: State, problem: Problem, plan: Plan, updates: Updates, workspace: dict[str, Any]
    ) -> None:
        self.state = state
        self.problem = problem
        self.plan = plan
        self.updates = updates
        self.workspace = workspace
        self.iteration = state.iterations

    @property
    def scene(self) -> Tensor:
        """The present estimate of the scene, which is never negative."""
        return self.state.variables.scene()

    @property
    def tau(self) -> Tensor:
        """The τ that the caller gave, or else the default. It broadcasts against the scene."""
        return self.problem.penalty.tau

    @property
    def noise(self) -> Tensor:
        """The standard deviation of a count at each pixel, which is never zero."""
        variables, problem = self.as_plain_blur()
        variance = self.local_variance(variables.blurred.relu(), problem)
        return problem.model.to_scene(variance).sqrt().expand_as(variables.image)

    def local_variance(self, light: Tensor, problem: Problem) -> Tensor:
        """Return the variance of the counts under this light, or a little more in the dark."""
        dark = _DARK_SHARE * per_image(self.plan.statistics.level, light)
        return problem.likelihood.variance(light + (problem.likelihood.background + dark))

    def as_plain_blur(self) -> tuple[Variables, Problem]:
        """Return the run as if it had one PSF, one view and no read noise."""
        return as_plain_blur(self.state.variables, self.problem)

    def with_problem(self, problem: Problem) -> Estimate:
        return Estimate(self.state, problem, self.plan, self.updates, self.workspace)

    def recompute(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function. If the layer checkpoints, its activations are recomputed in the backward pass."""
        if self.plan.checkpoint and can_checkpoint():
            return checkpointed(function, *arguments, use_reentrant=False)
        return function(*arguments)


class Regulariser(nn.Module):
    """What a layer assumes of the scene. As it stands, it is the paper's AITV with one τ.

    To add one, subclass it and override any of `prepare`, `penalty`, `denoise` and `finish`. Each gets an
    `Estimate`. The parameters of a subclass become the layer's, and are saved with it.

    Attributes:
        period: The iterations between calls of `penalty`. With `None` it is asked once, at the start.
            Under `tol` it is asked about every ten iterations instead.
        penalty_type: The class of what `penalty` returns: `AITV` or `Huber`.
        denoises: Whether `denoise` is called. Such a regulariser cannot run to a `tol`.
    """

    period: int | None = 5
    penalty_type: type[Penalty] = AITV
    denoises = False

    # The package's own regularisers also set these.
    stored_name: str | None = None  # By which a model file rebuilds it.
    predicted_run: str | None = "aitv"  # Which of the predictor's τ it takes. With None, power laws.
    scheduled_iterations = 0  # Under `tol`, the schedule is still followed for this long.
    subtracts_sky = False  # Whether an even sky is taken for background while the run lasts.
    has_kernel = False  # Whether it uses the fused kernel of the general model's perceptron.
    bins_wide_psfs = False  # Whether it runs on a coarser grid under a wide PSF.

    def prepare(self, estimate: Estimate) -> None:
        """Look at the first estimate. What later calls need can be left in `estimate.workspace`."""

    def penalty(self, estimate: Estimate) -> Penalty:
        """Return the penalty for the next `period` iterations."""
        return AITV(estimate.tau)

    def denoise(self, estimate: Estimate) -> Tensor | None:
        """Return a denoised scene after an iteration, as in plug-and-play ADMM, or `None` to leave it."""
        return None

    def finish(self, estimate: Estimate) -> Tensor:
        """Return the scene at the end of the run. The layer's flux step follows."""
        return estimate.scene

    # What follows is for the package's own regularisers.

    def reweight(self, estimate: Estimate, convex: bool) -> Problem:
        """Return the problem of the next round. If `convex`, its likelihood must be."""
        model, likelihood, _ = estimate.problem
        penalty = self.penalty(estimate)
        if not isinstance(penalty, self.penalty_type):
            raise TypeError(
                f"{type(self).__name__}.penalty returned {type(penalty).__name__}, but its penalty_type is "
                f"{self.penalty_type.__name__}"
            )
        image = estimate.state.variables.image
        anchor = penalty.maps()[2]
        if anchor is not None and anchor.shape != estimate.state.variables.edge_dual.shape:
            raise ValueError(
                f"anchor must have the shape {(image.ndim - 1, *image.shape)}, got {anchor.shape}"
            )
        penalty = penalty.with_maps(lambda values: _as_map(values, image))
        if convex or likelihood.pedestal is not None:
            likelihood = likelihood.reweighted(model.detect(estimate.state.variables.blurred), convex)
        return Problem(model, likelihood, penalty)

    def begin_round(self, estimate: Estimate) -> tuple[Problem, Tensor | None]:
        """Return the next round's problem under a schedule, and its three log β if they follow the run."""
        if not self.penalty_type.follows_curvature:
            return self.reweight(estimate, False), None
        problem = self.reweight(estimate, True)
        return problem, curvature_log_betas(estimate.state.variables, problem)

    def round_length(self, estimate: Estimate) -> int | None:
        """Return the iterations until the next reweighting, or `None` if there is none."""
        period = self.period
        if period is None and estimate.problem.likelihood.pedestal is not None:
            period = _READ_NOISE_PERIOD
        return None if period is None else period - estimate.iteration % period

    def frozen_problem(self, estimate: Estimate, last: Problem | None) -> Problem | None:
        """Return the one problem to minimise under `tol`, or `None` to go on reweighting.

        `last` is the problem of the schedule's last round, if that ran in this call.
        """
        return None

    def default_laws(self, table: Tensor | None = None) -> Tensor:
        """Return the power laws for a layer's defaults: this regulariser's variant of `table`, or its own."""
        return mixed_scene_laws() if table is None else table

    def adjust_plan(self, plan: Plan) -> Plan:
        """Return the plan with any changes to its schedule."""
        return plan

    def margins(self, measurement: Measurement) -> tuple[int, ...] | None:
        """Return the least margin of the grid along each axis, or `None` for the PSF's reach."""
        return None

    def extend(self, image: Tensor, grid: Grid) -> Tensor:
        """Return the first image with its margin filled."""
        return grid.mirror(image)

    def set_learning(self, learn: Collection[str]) -> None:
        """Freeze or release the package's own networks, as the layer's `learn` says."""

    def innermost(self) -> Regulariser:
        """Return this regulariser without any guide or prior around it."""
        return self

    def stored_settings(self) -> dict[str, Any]:
        """Return what a model file needs to rebuild this regulariser, besides its tensors."""
        return {"regulariser": self.stored_name, "adaptive": False, "prior": False}


class Scheduled:
    """The controller of a run with a fixed length. It cuts rounds from the first `count` iterations.

    `round_log_betas` replace the penalties that the regulariser sets in each round. Once they are used up,
    the regulariser's own are appended to them.
    """

    def __init__(
        self,
        regulariser: Regulariser,
        observe: Callable[[State], Estimate],
        count: int,
        round_log_betas: list[Tensor],
    ) -> None:
        self._round_log_betas = round_log_betas
        self._rounds = 0
        self._regulariser = regulariser
        self._observe = observe
        self._count = count
        self.last_problem: Problem | None = None  # That of the last round, once it has begun.

    def next_round(self, state: State) -> Round | None:
        estimate = self._observe(state)
        plan = estimate.plan
        first = state.iterations - plan.first_iteration
        if first == self._count:
            return None
        problem, own_log_betas = self._regulariser.begin_round(estimate)
        length = self._regulariser.round_length(estimate)
        last = self._count if length is None else min(first + length, self._count)
        if last == self._count:
            self.last_problem = problem
        log_betas = plan.schedule.log_betas[first:last]
        if own_log_betas is not None:  # The schedule's are then factors on these.
            if self._rounds < len(self._round_log_betas):
                own_log_betas = self._round_log_betas[self._rounds].to(own_log_betas)
            else:
                self._round_log_betas.append(own_log_betas)
            self._rounds += 1
            log_betas = log_betas + with_data_penalty(own_log_betas, plan.beta)
        schedule = Schedule(plan.schedule.tau[first:last], plan.schedule.alpha[first:last], log_betas)
        return Round(problem, schedule, problem.penalty.relaxation)


def with_data_penalty(log_betas: Tensor, beta: Tensor | None) -> Tensor:
    """Return the three log β in the same ratios, with `beta` for the data constraint if that is given."""
    if beta is None:
        return log_betas
    return log_betas - log_betas[..., :1] + beta.log()[:, None]


def _as_map(values: Tensor, image: Tensor) -> Tensor:
    """Return a penalty's map as the updates take it: one number for each image, or for each pixel."""
    values = checks.like(image, values, "a penalty's map")
    checks.check_fits("a penalty's map", values.shape, image.shape)
    values = values.reshape((1,) * (image.ndim - values.ndim) + values.shape)
    return values if is_constant(values) else values.expand(-1, *image.shape[1:])


class Uniform(Regulariser):
    """τ (‖Df‖₁ − α‖Df‖₂,₁) with one τ: the objective as the paper states it."""

    stored_name = "aitv"
    period = None
