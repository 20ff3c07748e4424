"""The one way into the iteration: a measurement in, a result out."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Values
from nbadmm_torch._iteration.adaptive import Adaptive
from nbadmm_torch._iteration.admm import State
from nbadmm_torch._iteration.backend import updates_for
from nbadmm_torch._iteration.implicit import with_implicit_gradient
from nbadmm_torch._iteration.loop import Progress, Round, Scheduled, iterate
from nbadmm_torch._iteration.measurement import Measurement, per_image
from nbadmm_torch._iteration.problem import Geometry, Problem, on_grid
from nbadmm_torch._iteration.regularisers import RELAXATION
from nbadmm_torch._iteration.start import first_image
from nbadmm_torch._iteration.statistics import ImageStatistics
from nbadmm_torch._layer.base import Layer
from nbadmm_torch._layer.call import check_tau, instrument_of, measured
from nbadmm_torch._layer.instrument import Instrument
from nbadmm_torch._layer.plan import Plan, plan_of
from nbadmm_torch._layer.result import Result
from nbadmm_torch._ops.eager import is_eager

_FLUX_TOLERANCE = 0.2  # The share of the counts that a model's fit may add or lose without a warning,
_FLUX_SIGMAS = 5.0  # beyond this many times their shot noise,
_FAINTEST_LEVEL = 0.01  # and this many counts a pixel.


class Run(NamedTuple):
    """A finished run, on the grid."""

    measurement: Measurement
    problem: Problem
    progress: Progress
    scene: Tensor
    iterations: int
    converged: bool
    scenes: list[Tensor] | None  # Of every iteration, if they were asked for.

    def image(self) -> Tensor:
        """The scene as the caller gets it: a copy, which may be changed in place."""
        shape = self.measurement.scene_shape
        if self.scenes is not None:
            return torch.stack([_over_unit(scene, self.measurement).reshape(shape) for scene in self.scenes])
        scene = _over_unit(self.problem.grid.crop(self.scene), self.measurement)
        return scene.clone(memory_format=torch.contiguous_format).view(shape)

    def result(self, image: Tensor) -> Result:
        measurement, problem, progress = self.measurement, self.problem, self.progress
        fitted = measurement.as_given(_expected(measurement, problem, problem.blur(self.scene)))
        return Result(image, fitted.relu().to(image.dtype), self.iterations, self.converged, progress)


def expected_counts(layer: Layer, scene: Tensor, counts: Values, **arguments: Any) -> Tensor:
    """The mean counts of any scene, under the arguments of a call. The scene is mirrored at its edges."""
    instrument = instrument_of(layer, arguments.pop("psf", None))
    fields = {name: value for name, value in arguments.items() if name not in ("tau", "init", "full_output")}
    with layer._validation():
        measurement = measured(layer, counts, instrument, **fields)
        problem = on_grid(
            measurement, scene.new_ones((1,) * (measurement.ndim + 1)), _geometry(layer, instrument)
        )
        image = problem.grid.mirror(_in_unit(scene, "scene", measurement))
    return measurement.as_given(_expected(measurement, problem, problem.blur(image)))


def _expected(measurement: Measurement, problem: Problem, blurred: Tensor) -> Tensor:
    detected = problem.detected(blurred)
    return measurement.expected(detected if measurement.operator else problem.grid.crop(detected))


def _geometry(layer: Layer, instrument: Instrument) -> Geometry:
    return Geometry(layer.boundary, layer.spacing) if instrument.geometry is None else instrument.geometry


def run_layer(
    layer: Layer,
    measurement: Measurement,
    instrument: Instrument,
    tau: Values | None = None,
    init: Values | Result | None = None,
) -> Run:
    done = init._progress.iterations if isinstance(init, Result) else 0
    plan = planned(layer, measurement, instrument, tau, done)
    regulariser = plan.regulariser
    geometry = regulariser.with_margins(_geometry(layer, instrument))
    problem = on_grid(measurement, plan.tau, geometry)
    if (floor := regulariser.floor(geometry.boundary)) is not None:  # A blur leaves it as it is.
        problem = problem.changed(background=problem.background + per_image(floor, problem.counts))
    # The loop takes the start out of this list, so that its images are freed after the first round.
    start = [_start(measurement, problem, plan, geometry, init, floor)]

    tensors = *start[0].state, plan.factor, plan.alpha, plan.log_penalties, *layer.parameters()
    updates = updates_for(
        layer.backend, problem, *tensors, opaque=len(plan.denoisers) > 0, general=layer._general is not None
    )
    differentiable = torch.is_grad_enabled() and any(x.requires_grad for x in (*tensors, *problem.tensors()))
    del tensors
    regulariser.compute_with(updates, layer.checkpoint)
    count = layer.iterations
    if layer.tol is not None:
        count = min(max(regulariser.trained_iterations - done, 0), count)
    relaxation = RELAXATION if regulariser.huber else 1.0
    scenes: list[Tensor] | None = [] if instrument.every_iteration else None
    schedule = Round(problem, plan.factor, plan.alpha, plan.log_penalties, relaxation, plan.denoisers)
    scheduled, converged = Scheduled(schedule, regulariser, done, count), False
    progress = iterate(start.pop(), scheduled, updates, layer.checkpoint, scenes)

    if layer.tol is not None and count < layer.iterations:
        convergent = regulariser.convergent(progress.state, problem, progress.iterations, scheduled.last)
        controller = Adaptive(schedule, convergent, layer.tol, layer.iterations - count)
        with torch.no_grad():
            progress = iterate(
                progress.copy(), controller, updates_for(layer.backend, problem), False, scenes
            )
        converged = controller.converged
        if differentiable:
            progress = with_implicit_gradient(progress, controller, updates)
    del scheduled, updates  # For a large volume, each image counts.
    scene = regulariser.scene(progress.state, problem)
    if scenes:
        scenes[-1] = problem.grid.crop(scene)
    if floor is not None:
        scene, scenes = scene + floor, scenes and [each + floor for each in scenes]
    run = Run(measurement, problem, progress, scene, progress.iterations - done, converged, scenes)
    if layer.validate and (regulariser.reweights or layer.guide is not None or layer._deep is not None):
        _warn_of_lost_flux(run)
    return run


def planned(
    layer: Layer, measurement: Measurement, instrument: Instrument, tau: Values | None, done: int = 0
) -> Plan:
    tau = layer.base_tau if tau is None else tau
    if tau is not None:
        check_tau(tau := measurement.scene_field(tau, "tau"), measurement.ndim)
        tau = _over_unit(tau, measurement)  # It is per unit of the scene, so it converts the other way.
    if instrument.statistics is None:
        statistics = ImageStatistics.of(measurement)
    else:
        statistics = ImageStatistics(
            *(x.to(measurement.counts).expand(measurement.batch) for x in instrument.statistics)
        )
    return plan_of(layer, measurement, statistics, tau, instrument.extra_alpha, done)


def _over_unit(field: Tensor, measurement: Measurement) -> Tensor:
    return field if measurement.unit is None else field / per_image(measurement.unit, field)


def _in_unit(scene: Values, name: str, measurement: Measurement) -> Tensor:
    """A scene of the caller's as the iteration has it."""
    image = measurement.scene_field(scene, name).expand(measurement.batch, *measurement.frame)
    checks.check_finite(image, name)
    return image if measurement.unit is None else image * per_image(measurement.unit, image)


def _start(
    measurement: Measurement,
    problem: Problem,
    plan: Plan,
    geometry: Geometry,
    init: Values | Result | None,
    floor: Tensor | None,
) -> Progress:
    if isinstance(init, Result):
        return _continued(init._progress, measurement, problem)
    if init is None:
        image = first_image(measurement, problem, plan.start_width, geometry.boundary)
    else:
        image = _in_unit(init, "init", measurement)
    image = image if floor is None else (image - floor).relu()
    return Progress(State.at(plan.regulariser.extended(image, problem.grid), problem))


def _continued(progress: Progress, measurement: Measurement, problem: Problem) -> Progress:
    state, logs = progress.state, progress.log_penalties
    shapes = (measurement.batch, *problem.grid.shape), problem.counts.shape
    blurs = (
        problem.counts.shape[1:]
        if problem.mixing is None or problem.otf is None
        else (problem.otf.shape[1], *problem.grid.shape)
    )
    if (
        (state.image.shape, state.data_dual.shape) != shapes
        or state.blurred.shape[1:] != blurs
        or logs is None
    ):
        raise ValueError(
            "init is the result of a call with another shape of counts, size of PSF or boundary, so that run "
            "cannot be continued; pass its image instead"
        )
    state = State(*(part.to(problem.counts, copy=True) for part in state))  # The kernels overwrite the duals.
    return Progress(state, logs.to(problem.counts), progress.iterations)


@torch.no_grad()
def _warn_of_lost_flux(run: Run) -> None:
    """Far outside its range, a network or a reweighting may add or lose light."""
    measurement, state, crop = run.measurement, run.progress.state, run.problem.grid.crop
    if not is_eager(state.image) or state.image.is_meta or measurement.operator is not None:
        return
    # A blur keeps sums, so the last change to the image need not be blurred.
    change = (crop(run.scene) - crop(state.image)).flatten(1).mean(1) * measurement.upsample**measurement.ndim
    excess = _expected(measurement, run.problem, state.blurred) - measurement.counts
    if measurement.saturated is not None:
        excess = torch.where(measurement.saturated, excess.clamp(max=0), excess)
    level, pixels = measurement.mean(measurement.counts), measurement.counts[0].numel()
    light = torch.maximum(level, measurement.mean(measurement.background))
    error = measurement.mean(excess) + change - (light - level)  # No scene can take background away.
    allowed = _FLUX_TOLERANCE * light + _FLUX_SIGMAS * (light / pixels).sqrt() + _FAINTEST_LEVEL
    ratios = 1 + error / light.clamp(min=_FAINTEST_LEVEL)
    # This is the one read from the device after the checks of the arguments.
    if wrong := [ratio for ratio in torch.where(error.abs() <= allowed, 1, ratios).tolist() if ratio != 1]:
        warnings.warn(
            f"the result accounts for {wrong[0]:.3g} times the flux in the counts, so these are outside the "
            "layer's range; mask any spikes, check r, or use a plain NBADMM layer with a tol",
            stacklevel=2,
        )
