"""A surrogate for a margin that counts like members, such as broken wires or defaulted loans."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchrel.estimators.surrogate.calls import Event
from torchrel.estimators.surrogate.features import Features
from torchrel.estimators.surrogate.fit import Fit, Guess, remoteness, thinned

_POINTS, _ITERATIONS, _MOST_SHARED = 500, 30, 3
# The plane steepens for as long as that fits the counts better, and this keeps it finite.
_RIDGE = 0.003


@dataclass
class Counts:
    """Each member that passes one plane, in its own inputs and shared ones, takes a step off."""

    name: str
    features: Features

    def fit(self, event: Event, horizon: float) -> Fit | None:
        calls, g = event.calls, event.every_call().g
        rows, excess = g.isfinite().nonzero()[:, 0], remoteness(calls, horizon)
        if not 4 < len(levels := g[rows].round(decimals=9).unique()) <= len(rows) / 2:
            return None
        members, step = max(map(len, self.features.alike)), levels.diff().min()
        if levels[-1] - levels[0] > (members + 0.5) * step:
            return None
        rows = thinned(rows, excess, _POINTS)
        points, counts = (calls.u[rows], calls.x[rows], calls.settings[rows]), -g[rows] / step
        weights, shared, fits = 1 / (1 + excess[rows]), list[int](), []
        # An input that all members share may be distributed like theirs, but the errors follow it.
        for _ in range(min(_MOST_SHARED + 1, members - 2)):
            errors, offset, plane = _fitted(self._terms(*points, shared), counts, weights)
            fits.append((float(errors.abs().sum() / weights.sum()), offset, plane, shared))
            likeness = (errors @ normalize(weights[:, None] * points[0], dim=0)).abs()
            likeness[shared] = 0
            shared = [*shared, int(likeness.argmax())]
        misfit, offset, plane, shared = min(fits, key=lambda fit: fit[0])

        def guess(u: Tensor) -> Guess:
            terms = self._terms(u, event.physical(u), event.setting.expand(len(u), -1), shared)
            passed = (terms @ plane).sigmoid()
            margin = -step * (offset + passed.sum(1))
            std = step * ((passed * (1 - passed)).sum(1) + (misfit + 0.05) ** 2).sqrt()
            return Guess(margin, margin / std, std)

        return Fit(guess, calls.slopes.axes)

    def _terms(self, u: Tensor, x: Tensor, settings: Tensor, shared: list[int]) -> Tensor:
        members, others = self.features.members(u, x, shared)
        others = torch.cat([others, u[:, self.features.free], settings], 1)
        others = torch.nn.functional.pad(torch.cat([others, others**2 / 8], 1), (0, 1), value=1)
        return torch.cat([members, others[:, None].expand(-1, members.shape[1], -1)], 2)


def _fitted(terms: Tensor, counts: Tensor, weights: Tensor) -> tuple[Tensor, float, Tensor]:
    """The weighted errors, offset and plane of a sum of sigmoids of terms ``(n, members, j)``."""
    from scipy import optimize

    ridge = _RIDGE * torch.eye(1 + terms.shape[2]).to(terms)

    def residuals(flat: Any) -> Any:
        own = terms.new_tensor(flat)
        errors = own[0] + (terms @ own[1:]).sigmoid().sum(1) - counts
        return torch.cat([weights * errors, ridge @ own]).numpy(force=True)

    def jacobian(flat: Any) -> Any:
        passed = (terms @ terms.new_tensor(flat[1:])).sigmoid()
        rises = ((passed * (1 - passed))[:, None] @ terms)[:, 0]
        rises = weights[:, None] * torch.nn.functional.pad(rises, (1, 0), value=1)
        return torch.cat([rises, ridge]).numpy(force=True)

    start = [float(counts.mean()) - terms.shape[1] / 2] + [0.0] * terms.shape[2]
    found = optimize.least_squares(residuals, start, jacobian, max_nfev=_ITERATIONS)
    return (
        terms.new_tensor(found.fun[: len(counts)]),
        float(found.x[0]),
        terms.new_tensor(found.x[1:]),
    )
