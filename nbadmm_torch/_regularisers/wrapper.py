"""The base of regularisers that add something to another one."""

from collections.abc import Collection
from typing import Any

from torch import Tensor

from nbadmm_torch._admm.problem import Problem
from nbadmm_torch._measurement.measurement import Measurement
from nbadmm_torch._ops.grid import Grid
from nbadmm_torch._regularisers.base import Estimate, Plan, Regulariser


class Wrapper(Regulariser):
    """Passes each step of a scheduled run on to its `inner` regulariser. A subclass overrides some."""

    def __init__(self, inner: Regulariser) -> None:
        super().__init__()
        self.inner = inner
        self.penalty_type = inner.penalty_type
        self.denoises = inner.denoises
        self.predicted_run = inner.predicted_run

    def prepare(self, estimate: Estimate) -> None:
        self.inner.prepare(estimate)

    def begin_round(self, estimate: Estimate) -> tuple[Problem, Tensor | None]:
        return self.inner.begin_round(estimate)

    def round_length(self, estimate: Estimate) -> int | None:
        return self.inner.round_length(estimate)

    def denoise(self, estimate: Estimate) -> Tensor | None:
        return self.inner.denoise(estimate)

    def finish(self, estimate: Estimate) -> Tensor:
        return self.inner.finish(estimate)

    def default_laws(self, table: Tensor | None = None) -> Tensor:
        return self.inner.default_laws(table)

    def adjust_plan(self, plan: Plan) -> Plan:
        return self.inner.adjust_plan(plan)

    def margins(self, measurement: Measurement) -> tuple[int, ...] | None:
        return self.inner.margins(measurement)

    def extend(self, image: Tensor, grid: Grid) -> Tensor:
        return self.inner.extend(image, grid)

    def set_learning(self, learn: Collection[str]) -> None:
        self.inner.set_learning(learn)

    def innermost(self) -> Regulariser:
        return self.inner.innermost()

    def stored_settings(self) -> dict[str, Any]:
        return self.inner.stored_settings()
