"""Choosing τ, α and the kind of regularisation by how well they predict hidden pixels."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement
from nbadmm_torch._restoration.recipe import Member, Recipe, hiding

_HIDDEN_SHARE = 0.1
_PATCH = 5
_TAU_STEP = 1.7
_MOST_STEPS = 10
_ASSUMED_BLURS = {"learned": (0.0, 0.8, 1.5), "local": (1.0,), "uniform": (0.0,)}


class Holdout:
    """A fixed split of the observed pixels. Residuals are in units of the image's noise."""

    def __init__(self, seen: Measurement, recipe: Recipe, correlated: bool) -> None:
        draw = torch.from_numpy(np.random.default_rng(0).random(seen.counts.shape)).to(seen.counts.device)
        scored = hidden = draw < _HIDDEN_SHARE
        if correlated:  # Neighbours would give the noise away, so they are hidden too.
            scored = draw < 3 * _HIDDEN_SHARE / _PATCH**2
            hidden = torch.nn.functional.max_pool2d(scored.float(), _PATCH, 1, _PATCH // 2).bool()
        self.recipe, self.shown = recipe, hiding(seen, hidden)
        self._where = (scored if seen.mask is None else scored & seen.mask).flatten().nonzero()[:, 0]
        self._truth = seen.counts.flatten()[self._where]

    def __len__(self) -> int:
        return len(self._where)

    def residual(self, member: Member, alpha: float = 0.0) -> Tensor:
        mean = replace(self.recipe, alpha=alpha).fit(self.shown, member).mean
        return (mean.flatten()[self._where] - self._truth).double() / self.recipe.scale[1]

    def default(self, kind: str, assumed_blur: float) -> Member:
        member, model = Member(kind, assumed_blur, 1.0), self.recipe.setup.model
        given = None if model is None else model.base_tau
        tau = self.recipe.scale_for(self.shown, member).tau() if given is None else given
        return member._replace(tau=tau.mean().item())

    def tuned(self, member: Member) -> tuple[Member, Tensor]:
        """Walk downhill in log τ, then interpolate the lowest point and its residual."""
        tried: dict[int, Tensor] = {}

        def score(step: int) -> float:
            if step not in tried:
                tried[step] = self.residual(member._replace(tau=member.tau * _TAU_STEP**step))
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


def choose_members(
    holdout: Holdout, kinds: tuple[str, ...], advance: Callable[[float], None]
) -> tuple[Member, ...]:
    """Tune each candidate, and blend the best. The heaviest comes first."""
    setup = holdout.recipe.setup
    assume = setup.psf is None and len(kinds) > 1
    candidates = [
        holdout.default(kind, blur) for kind in kinds for blur in (_ASSUMED_BLURS[kind] if assume else [0.0])
    ]
    if len(holdout) < 30:
        return (candidates[0],)
    members, residuals = [], []
    for done, candidate in enumerate(candidates, 1):
        member, residual = holdout.tuned(candidate)
        members.append(member)
        residuals.append(residual)
        advance(done / len(candidates))
    weights = _simplex_weights(torch.stack(residuals).cpu().numpy())
    blend = [member._replace(weight=float(w)) for member, w in zip(members, weights, strict=True) if w > 0]
    return tuple(sorted(blend, key=lambda member: -member.weight))


def choose_alpha(holdout: Holdout, leader: Member) -> float:
    """0.5 if it predicts significantly better than 0, as it does on piecewise-constant scenes."""
    if len(holdout) < 30:
        return 0.0
    gain = holdout.residual(leader).square() - holdout.residual(leader, 0.5).square()
    return 0.5 if gain.mean() > 2 * gain.std() / math.sqrt(len(gain)) else 0.0


def _simplex_weights(residuals: np.ndarray) -> np.ndarray:
    """The best blend in quarters. So coarse a grid cannot overfit, and keeps the blend short."""
    gram, count = residuals @ residuals.T, len(residuals)
    choices = itertools.combinations_with_replacement(range(count), 4)
    return min((np.bincount(choice, minlength=count) / 4 for choice in choices), key=lambda w: w @ gram @ w)
