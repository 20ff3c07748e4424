"""One call of a layer, from a measurement to a scene: summarise, plan, iterate, finish."""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

import contextlib
import math
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._admm.backend import Updates, stateless_updates_for, updates_for
from nbadmm_torch._admm.convergence import UntilConverged
from nbadmm_torch._admm.flux import restore_flux
from nbadmm_torch._admm.forward_models import ForwardModel, choose_grid
from nbadmm_torch._admm.implicit import attach_implicit_gradient
from nbadmm_torch._admm.iteration import Schedule, State, Variables, iterate
from nbadmm_torch._admm.problem import Problem, build_problem
from nbadmm_torch._checks import Values
from nbadmm_torch._defaults.power_laws import Defaults, apply_laws
from nbadmm_torch._defaults.predictor import describe, predict_defaults
from nbadmm_torch._layer.result import Result
from nbadmm_torch._measurement import binning
from nbadmm_torch._measurement.measurement import Measurement, per_image
from nbadmm_torch._measurement.statistics import ImageStatistics, compute_statistics, inlier_weights
from nbadmm_torch._ops.eager import is_eager
from nbadmm_torch._regularisers.base import WIDEST_LOG_FACTOR, Estimate, Plan, Scheduled, with_data_penalty
from nbadmm_torch._regularisers.sky import estimate_sky, lower_sky

if TYPE_CHECKING:
    from nbadmm_torch._layer.layer import NBADMM

_FLUX_TOLERANCE = 0.2  # The share of the counts that a fit may add or lose without a warning,
_FLUX_SIGMAS = 5.0  # beyond this many times their shot noise,
_FAINTEST_LEVEL = 0.01  # and this many counts a pixel.
_WATCHERS: ContextVar[list[Run] | None] = ContextVar("watchers", default=None)


class Summary(NamedTuple):
    """All that a run takes from the frame as a whole. Tiles that share one agree with each other."""

    block_side: int  # Above 1 if the run is on a coarser grid. The other fields then describe that grid.
    statistics: ImageStatistics
    descriptors: Tensor | None  # For the predictor, if the layer has one.
    sky: Tensor | None  # If the regulariser subtracts one.
    round_log_betas: tuple[Tensor, ...] = ()  # Those of a run on the whole frame, if there has been one.

    def for_batch(self, measurement: Measurement) -> Summary:
        """Return the summary of one image, repeated for each image of `measurement` and on its device."""

        def repeat(values: Tensor) -> Tensor:
            return values.to(measurement.counts).expand(measurement.batch, *values.shape[1:])

        return Summary(
            self.block_side,
            ImageStatistics(*map(repeat, self.statistics)),
            None if self.descriptors is None else repeat(self.descriptors),
            None if self.sky is None else repeat(self.sky),
            self.round_log_betas,
        )


class Run(NamedTuple):
    """A finished run."""

    measurement: Measurement
    model: ForwardModel
    scene: Tensor  # On the model's grid, in the iteration's unit.
    state: State
    iterations: int  # Of this call.
    converged: bool
    earlier_scenes: list[Tensor]  # On the frame, for each iteration but the last, if they were asked for.
    round_log_betas: list[Tensor]  # The penalties that the regulariser set in each round, if it sets any.

    def image(self) -> Tensor:
        """Return the scene as the caller gets it: a tensor of its own, which may be changed in place."""
        return self._for_caller(self.model.grid.crop(self.scene)).clone(memory_format=torch.contiguous_format)

    def iterates(self) -> Tensor:
        """Return the scene after each iteration, on a new first axis."""
        return torch.stack([*map(self._for_caller, self.earlier_scenes), self.image()])

    def fitted(self, image: Tensor | None = None) -> Tensor:
        """Return the expected counts of the scene, or of `image` with this run's light beyond the frame."""
        scene = self.scene
        if image is not None:
            with checks.trusting_values():
                change = to_run_units(image, "scene", self.measurement) - self.model.grid.crop(scene)
            scene = scene + self.model.grid.mirror(change)
        return expected_counts(scene, self.model, self.measurement)

    def result(self, image: Tensor) -> Result:
        return Result(image, self.fitted().to(image.dtype), self.iterations, self.converged, self.state)

    def _for_caller(self, scene: Tensor) -> Tensor:
        return _divide_by_unit(scene, self.measurement).reshape(self.measurement.scene_shape)


def summarise(layer: NBADMM, measurement: Measurement, block_side: int) -> tuple[Measurement, Summary]:
    """Return the measurement that the iteration runs on, which may be binned, and its summary."""
    if block_side > 1:
        measurement = binning.bin_measurement(measurement, block_side)
    inliers = inlier_weights(measurement)
    statistics = compute_statistics(measurement, inliers)
    descriptors = None
    if layer.predictor is not None and measurement.operator is None:
        updates = stateless_updates_for(layer.backend, measurement.counts)
        descriptors = describe(measurement, statistics, inliers, updates)
    sky = estimate_sky(measurement, statistics) if layer.regulariser.subtracts_sky else None
    return measurement, Summary(block_side, statistics, descriptors, sky)


def find_defaults(layer: NBADMM, summary: Summary, ndim: int, steps: Tensor) -> Defaults:
    """Return the layer's defaults for the iterations numbered `steps`."""
    steps = steps.to(summary.statistics.noise)
    if not _predicts(layer, summary):
        return apply_laws(layer.laws, summary.statistics, ndim, steps)
    assert layer.predictor is not None and summary.descriptors is not None
    run = f"{layer.regulariser.predicted_run}{'' if layer.tol is None else ' converged'}"
    return predict_defaults(layer.predictor, summary.descriptors, summary.statistics, steps, run)


def _predicts(layer: NBADMM, summary: Summary) -> bool:
    """Return whether the defaults come from the predictor, and not from the power laws."""
    return not (
        layer.predictor is None or summary.descriptors is None or layer.regulariser.predicted_run is None
    )


def plan_run(
    layer: NBADMM,
    measurement: Measurement,
    summary: Summary,
    tau: Tensor | None,
    alpha: Tensor | None,
    first_iteration: int,
) -> Plan:
    """Return the plan: the defaults, or the field `tau` and `alpha` if given, times the learned factors."""
    counts = measurement.counts
    steps = torch.arange(first_iteration, first_iteration + layer.iterations, device=counts.device)
    # A continued run goes on down the learned schedules, and then keeps their last entries.
    rows = steps.clamp(max=layer.iterations - 1) if first_iteration else slice(None)
    steps = steps.to(counts.dtype)
    if tau is not None and layer.base_beta is not None:  # Predictions would not suit the caller's own solver.
        summary = Summary(summary.block_side, summary.statistics, None, summary.sky)
    defaults = find_defaults(layer, summary, measurement.ndim, steps)
    default_tau = defaults.tau.reshape(-1, *(1,) * measurement.ndim)
    tau = default_tau if tau is None else tau
    beta = None
    if layer.base_beta is not None:
        beta = layer.base_beta.to(counts).reshape(1).expand(measurement.batch) / summary.block_side**2

    def learned(table: Tensor) -> Tensor:
        """Return a table's entries for this run, with an axis for the batch."""
        return table.to(counts)[rows][:, None].expand(-1, measurement.batch, *table.shape[1:])

    log_betas = learned(layer.log_beta).clamp(-WIDEST_LOG_FACTOR, WIDEST_LOG_FACTOR)
    log_betas = log_betas + math.log(layer.sigma) * steps[:, None, None]
    if not layer.regulariser.penalty_type.follows_curvature:
        strength = (tau / default_tau).flatten(1).mean(1)
        if _predicts(layer, summary):
            default_log_betas = _keep_threshold(defaults.log_betas, strength)
        else:
            default_log_betas = _suit_penalties(defaults.log_betas, measurement, strength)
        log_betas = log_betas + with_data_penalty(default_log_betas, beta)
    alphas = learned(layer.setting("alpha"))
    if layer.default_alpha:
        alphas = alphas + defaults.alpha
    factors = learned(layer.log_tau).clamp(-WIDEST_LOG_FACTOR, WIDEST_LOG_FACTOR).exp()
    plan = Plan(
        measurement,
        summary.statistics,
        tau,
        default_tau,
        beta,
        Schedule(factors, alphas, log_betas),
        defaults.start_width,
        first_iteration,
        rows,
        layer.checkpoint,
        layer.validate,
    )
    plan = layer.regulariser.adjust_plan(plan)

    # α bounces off 0 and 1. Unlike a sigmoid or a clamp, that reaches both and keeps a gradient there.
    alphas = plan.schedule.alpha % 2 if alpha is None else alpha.expand_as(alphas)
    alphas = torch.where(alphas > 1, 2 - alphas, alphas)
    return plan.rescheduled(Schedule(plan.schedule.tau, alphas, plan.schedule.log_betas), plan.start_width)


def _keep_threshold(log_betas: Tensor, strength: Tensor) -> Tensor:
    """Return predicted log-penalties whose edge penalty follows `strength`, which is τ over its default.

    The prox zeroes the differences below τ/β. Once that were all of them, τ would stop mattering.
    """
    data, edge, nonnegativity = log_betas.unbind(-1)
    log_strength = strength.clamp(math.exp(-WIDEST_LOG_FACTOR), math.exp(WIDEST_LOG_FACTOR)).log()
    return torch.stack([data, edge + log_strength, nonnegativity], -1)


def _suit_penalties(log_betas: Tensor, measurement: Measurement, strength: Tensor) -> Tensor:
    """Return default log-penalties, weakened where the counts leave much of the scene unmeasured.

    `strength` is τ over its default. What the counts cannot see changes by τ/β in an iteration, so under an
    operator or on a finer grid, the edge and non-negativity penalties must fall with τ.
    """
    if measurement.operator is None and measurement.upsample == 1:
        return log_betas
    data = log_betas[..., :1]
    others = log_betas[..., 1:] + strength.clamp(0.01, 1.0).log()[:, None]
    if measurement.operator is not None:
        # The defaults suit a blur, whose counts say nothing of fine detail. An operator's may say a little,
        # and penalties that outweigh that little would stall the run.
        data = data - 1
        others = others - 1.5
    return torch.cat([data, others], -1)


def run_layer(
    layer: NBADMM,
    measurement: Measurement,
    plan: Plan,
    summary: Summary,
    init: Values | Result | None,
    keep_flux: bool,
    every_iteration: bool,
) -> Run:
    """Run a plan, and return the result on the grid of `measurement`, which is never binned."""
    regulariser = layer.regulariser
    grid = choose_grid(plan.measurement, regulariser.margins(plan.measurement))
    problem = build_problem(plan.measurement, grid, plan.tau, summary.sky)
    state = _first_state(layer, measurement, plan, problem, summary, init)
    scenes: list[Tensor] | None = [] if every_iteration else None
    round_log_betas = list(summary.round_log_betas)
    state, scene, converged = _solve(layer, plan, problem, state, scenes, round_log_betas)

    sky = summary.sky
    scenes = [*scenes[:-1], scene] if scenes else [scene]
    if summary.block_side > 1:
        scenes = [binning.interpolate_blocks(scene, summary.block_side) for scene in scenes]
        sky = None if sky is None else sky / summary.block_side**2
        grid = binning.finer_grid(grid, measurement.frame, summary.block_side)
        problem = build_problem(measurement, grid, plan.default_tau, sky)
    if keep_flux:
        updates = stateless_updates_for(layer.backend, measurement.counts)
        scenes = [
            restore_flux(scene, problem, measurement.correlation_area(), sky, updates) for scene in scenes
        ]
    if sky is not None:
        scenes = [scene + per_image(sky, scene) for scene in scenes]

    *earlier, scene = scenes
    iterations = state.iterations - plan.first_iteration
    earlier = [*map(grid.crop, earlier)]
    run = Run(measurement, problem.model, scene, state, iterations, converged, earlier, round_log_betas)
    if layer.validate and not keep_flux and (regulariser.period is not None or regulariser.denoises):
        _warn_of_lost_flux(run)
    if not torch.compiler.is_compiling() and (watchers := _WATCHERS.get()) is not None:
        watchers.append(run)
    return run


def _solve(
    layer: NBADMM,
    plan: Plan,
    problem: Problem,
    state: State,
    scenes: list[Tensor] | None,
    round_log_betas: list[Tensor],
) -> tuple[State, Tensor, bool]:
    """Return the last state, the regulariser's scene, and whether a `tol` was met. `scenes` is filled."""
    regulariser = layer.regulariser
    schedule = plan.schedule
    tensors = *state.variables, schedule.tau, schedule.alpha, schedule.log_betas, *layer.parameters()
    differentiable = torch.is_grad_enabled() and any(x.requires_grad for x in (*tensors, *problem.tensors()))
    updates = updates_for(
        layer.backend, problem, *tensors, opaque=regulariser.denoises, general=regulariser.has_kernel
    )
    del tensors
    workspace: dict[str, Any] = {}

    def observe(state: State) -> Estimate:
        return Estimate(state, problem, plan, updates, workspace)

    def after_step(state: State) -> State:
        denoised = regulariser.denoise(observe(state)) if regulariser.denoises else None
        if denoised is not None:
            state = state.after_denoising(_checked_scene(denoised, state, "denoise"))
        if scenes is not None:
            scenes.append(state.variables.scene())
        return state

    hook = after_step if regulariser.denoises or scenes is not None else None
    scheduled_iterations = layer.iterations
    if layer.tol is not None:
        left = regulariser.scheduled_iterations - plan.first_iteration
        scheduled_iterations = min(max(left, 0), layer.iterations)
    regulariser.prepare(observe(state))
    scheduled = Scheduled(regulariser, observe, scheduled_iterations, round_log_betas)
    state = iterate(state, scheduled, updates, layer.checkpoint, hook)

    converged = False
    if layer.tol is not None and scheduled_iterations < layer.iterations:
        frozen = regulariser.frozen_problem(observe(state), scheduled.last_problem)

        def reweight(state: State) -> Problem:
            return regulariser.reweight(observe(state), True) if frozen is None else frozen

        controller = UntilConverged(
            problem, reweight, schedule, layer.tol, layer.iterations - scheduled_iterations
        )
        state = _converge(
            state, controller, layer.backend, problem, updates if differentiable else None, hook
        )
        converged = controller.converged
    del scheduled  # Its maps are freed before the last step, which matters for a large volume.
    return state, _checked_scene(regulariser.finish(observe(state)), state, "finish"), converged


def _converge(
    state: State,
    controller: UntilConverged,
    backend: str,
    problem: Problem,
    recording: Updates | None,
    hook: Any,
) -> State:
    """Return the state at convergence. Given `recording` updates, it has the fixed point's gradient."""
    with torch.no_grad():
        own_variables = Variables(
            *(part.detach().clone() for part in state.variables)
        )  # Kernels overwrite them.
        state = State(own_variables, state.log_betas, state.iterations)
        state = iterate(state, controller, updates_for(backend, problem), False, hook)
    return state if recording is None else attach_implicit_gradient(state, controller, recording)


def _checked_scene(scene: Tensor, state: State, method: str) -> Tensor:
    image = state.variables.image
    if not isinstance(scene, Tensor) or scene.shape != image.shape:
        found = tuple(scene.shape) if isinstance(scene, Tensor) else type(scene).__name__
        raise ValueError(
            f"a regulariser's {method} must return the scene's shape {tuple(image.shape)}, got {found}"
        )
    return scene.to(image.dtype)


def _first_state(
    layer: NBADMM,
    measurement: Measurement,
    plan: Plan,
    problem: Problem,
    summary: Summary,
    init: Values | Result | None,
) -> State:
    if isinstance(init, Result):
        return _continued_state(init, measurement, problem)
    if init is None:
        image = problem.model.first_image(plan.measurement, problem.likelihood.counts, plan.start_width)
    else:
        image = to_run_units(init, "init", measurement)
        if summary.block_side > 1:
            image = binning.average_blocks(image, summary.block_side) * summary.block_side**2
    if summary.sky is not None:
        image = (image - per_image(summary.sky, image)).relu()
    return State(Variables.at(layer.regulariser.extend(image, problem.model.grid), problem))


def _continued_state(result: Result, measurement: Measurement, problem: Problem) -> State:
    variables, log_betas, iterations, removed = result._state
    otf = problem.model.otf
    blurs = otf.shape[1] if otf is not None and otf.ndim > variables.image.ndim else 1
    fits = (
        result.fitted.shape == measurement.shape
        and variables.image.shape == (measurement.batch, *problem.model.grid.shape)
        and variables.data_dual.shape == problem.likelihood.counts.shape
        and (otf is None or variables.blurred.numel() == blurs * variables.image.numel())
    )
    if not fits or log_betas is None:
        raise ValueError(
            "init is the result of a call with another shape of counts, size of PSF or boundary, so that run "
            "cannot be continued; pass its image instead"
        )
    counts = problem.likelihood.counts
    variables = Variables(*(part.to(counts, copy=True) for part in variables))  # Kernels overwrite the duals.
    return State(variables, log_betas.to(counts), iterations, None if removed is None else removed.to(counts))


def share_summary(whole_frame: Summary, measurement: Measurement) -> tuple[Measurement, Summary]:
    """Return what `summarise` would, for a part of a frame that has been summarised already."""
    if whole_frame.block_side > 1:
        measurement = binning.bin_measurement(measurement, whole_frame.block_side)
    summary = whole_frame.for_batch(measurement)
    if summary.sky is not None:
        summary = summary._replace(sky=lower_sky(summary.sky, measurement))
    return measurement, summary


def tau_field(tau: Values, measurement: Measurement, block_side: int) -> Tensor:
    """Return the caller's τ as a field on the frame that the iteration runs on."""
    field = measurement.scene_field(tau, "tau")
    check_tau(field, measurement.ndim)
    field = _divide_by_unit(field, measurement)  # It is per unit of the scene, so it converts the other way.
    return binning.average_blocks(field, block_side) if block_side > 1 else field


def check_tau(tau: Tensor, ndim: int) -> None:
    """A number must be positive. A map may switch the regulariser off in places, as a ReLU's output does."""
    if tau.shape[-ndim:].numel() > 1:
        checks.check_nonnegative(tau, "tau")
    else:
        checks.check_positive(tau, "tau")


def to_run_units(scene: Values, name: str, measurement: Measurement) -> Tensor:
    """Return a scene of the caller's as the iteration has it, in the shape (batch, *frame)."""
    image = measurement.scene_field(scene, name).expand(measurement.batch, *measurement.frame)
    checks.check_finite(image, name)
    return image if measurement.unit is None else image * per_image(measurement.unit, image)


def _divide_by_unit(field: Tensor, measurement: Measurement) -> Tensor:
    return field if measurement.unit is None else field / per_image(measurement.unit, field)


def expected_counts(scene: Tensor, model: ForwardModel, measurement: Measurement) -> Tensor:
    """Return the mean counts of a scene on the model's grid, in the caller's shape and units."""
    return measurement.expected_counts(model.crop_counts(model.detect(model.blur(scene)))).relu()


@contextlib.contextmanager
def watching_runs() -> Iterator[list[Run]]:
    """Collect the runs that layers finish within this block, in this thread.

    So a caller learns of convergence and of the light beyond the frame from an ordinary call, whose hooks and
    subclasses see a tensor as always. A compiled call reports nothing.
    """
    runs: list[Run] = []
    token = _WATCHERS.set(runs)
    try:
        yield runs
    finally:
        _WATCHERS.reset(token)


@torch.no_grad()
def _warn_of_lost_flux(run: Run) -> None:
    """Without the flux step, a network or a reweighting far outside its range may add or lose light."""
    measurement = run.measurement
    if not is_eager(run.scene) or not run.model.is_local:
        return
    excess = (run.fitted() - measurement.given_counts()).view_as(measurement.counts)
    if measurement.saturated is not None:
        excess = torch.where(measurement.saturated, excess.clamp(max=0), excess)
    level = measurement.mean(measurement.counts)
    light = torch.maximum(level, measurement.mean(measurement.background))
    # No scene can take background away.
    error = measurement.mean(excess) * max(measurement.views, 1) - (light - level)
    allowed = _FLUX_TOLERANCE * light + _FLUX_SIGMAS * (light / excess[0].numel()).sqrt() + _FAINTEST_LEVEL
    ratios = torch.where(error.abs() <= allowed, 1, 1 + error / light.clamp(min=_FAINTEST_LEVEL))
    checks.check_values(ratios, _judge_flux)


def _judge_flux(ratios: list[float]) -> None:
    if wrong := [ratio for ratio in ratios if ratio != 1]:
        warnings.warn(
            f"the result accounts for {wrong[0]:.3g} times the flux in the counts, so these are outside the "
            "layer's range; set layer.keep_flux = True, mask any spikes, and check r",
            stacklevel=2,
        )
