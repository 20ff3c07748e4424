"""Choosing τ, α and the kind of regularisation by how well they predict what was held out."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._restoration.holdout import Holdout
from nbadmm_torch._restoration.members import Member, Solver

_TAU_STEP = 1.7
_MOST_STEPS = 10
_FEWEST_SCORED = 30
_ASSUMED_BLURS = {"learned": (0.0, 0.8, 1.5), "local": (1.0,), "uniform": (0.0,)}


@dataclass(frozen=True)
class Search:
    solver: Solver
    holdout: Holdout

    def default(self, kind: str, assumed_blur: float) -> Member:
        member, model = Member(kind, assumed_blur, 1.0), self.solver.setup.model
        given = None if model is None else model.base_tau
        tau = self.solver.scale_for(self.holdout.shown, member).tau() if given is None else given
        return member._replace(tau=tau.mean().item())

    def blend(self, kinds: tuple[str, ...], advance: Callable[[float], None]) -> tuple[Member, ...]:
        """Tune each candidate, and blend the best. The heaviest comes first."""
        assume = self.solver.setup.psf is None and len(kinds) > 1
        candidates = [
            self.default(kind, blur) for kind in kinds for blur in (_ASSUMED_BLURS[kind] if assume else [0.0])
        ]
        if len(self.holdout) < _FEWEST_SCORED:
            return (candidates[0],)
        members, residuals = [], []
        for done, candidate in enumerate(candidates, 1):
            member, residual = self._tuned(candidate)
            members.append(member)
            residuals.append(residual)
            advance(done / len(candidates))
        weights = _simplex_weights(residuals)
        blend = [member._replace(weight=w) for member, w in zip(members, weights, strict=True) if w > 0]
        return tuple(sorted(blend, key=lambda member: -member.weight))

    def alpha(self, leader: Member) -> float:
        """0.5 if it predicts significantly better than 0, as it does on piecewise-constant scenes."""
        if len(self.holdout) < _FEWEST_SCORED:
            return 0.0
        gain = self._residual(leader).square() - self._residual(leader, 0.5).square()
        return 0.5 if gain.mean() > 2 * gain.std() / math.sqrt(len(gain)) else 0.0

    def _residual(self, member: Member, alpha: float = 0.0) -> Tensor:
        return self.holdout.residual(replace(self.solver, alpha=alpha).fit(self.holdout.shown, member).mean)

    def _tuned(self, member: Member) -> tuple[Member, Tensor]:
        """Walk downhill in log τ, then interpolate the lowest point and its residual."""
        tried: dict[int, Tensor] = {}

        def score(step: int) -> float:
            if step not in tried:
                tried[step] = self._residual(member._replace(tau=member.tau * _TAU_STEP**step)).double()
            return tried[step].square().mean().item()

        at, stride = 0, 1 if score(1) < score(0) else -1
        while abs(at + stride) <= _MOST_STEPS and score(at + stride) < score(at):
            at, stride = at + stride, stride * 2 if abs(at + stride) == 2 else stride
        if abs(stride) == 2 and abs(at) < _MOST_STEPS:
            at = min(at, at - 1, at + 1, key=score)
        if abs(at) == _MOST_STEPS:
            return member._replace(tau=member.tau * _TAU_STEP**at, settled=False), tried[at]
        below, here, above = score(at - 1), score(at), score(at + 1)
        x = (below - above) / max(2 * (below - 2 * here + above), 1e-30)
        residual = x * (x - 1) / 2 * tried[at - 1] + (1 - x * x) * tried[at] + x * (x + 1) / 2 * tried[at + 1]
        return member._replace(tau=member.tau * _TAU_STEP ** (at + x)), residual


def _simplex_weights(residuals: list[Tensor]) -> list[float]:
    """The best blend in quarters. So coarse a grid cannot overfit, and keeps the blend short."""
    rows, count = torch.stack(residuals).double(), len(residuals)
    gram = (rows @ rows.T).cpu().numpy()
    choices = itertools.combinations_with_replacement(range(count), 4)
    weights = (np.bincount(choice, minlength=count) / 4 for choice in choices)
    return min(weights, key=lambda w: w @ gram @ w).tolist()
