"""Gradients and curvatures of the margin: by autograd where it is right, or else by differences."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrel.numerics import draws
from torchrel.runtime.run import Run
from torchrel.sampling.points import Margin, Points

_AGREEMENT = 0.02
# Autograd may be wrong once by chance, at a kink. Twice, and part of the model is hidden from it.
_MOST_DOUBTS = 2
_NUMBERS_A_BATCH = 4_000_000


def forward_differences(margin: Margin, points: Points, step: float) -> Tensor:
    """Gradients ``(n, dim)``, from one batch of ``n * dim`` calls."""
    n, dim = points.u.shape
    steps = step * torch.eye(dim, dtype=points.u.dtype, device=points.u.device)
    stepped = margin((points.u[:, None] + steps).flatten(0, 1)).view(n, dim)
    return (stepped - points.g[:, None]) / step


@dataclass
class Differentiator:
    """Differentiates one run's model. Every answer of autograd is checked against a difference.

    Attributes:
        step: The step of a first difference, in standard deviations. A second takes its root.
    """

    run: Run
    step: float
    _doubts: int = 0

    @property
    def uses_autograd(self) -> bool:
        return self._doubts < _MOST_DOUBTS

    def gradients(self, points: Points) -> Tensor:
        """``(n, dim)``, at two calls a point by autograd and ``dim`` calls without it."""
        traced = self._traced(points.u)
        if traced is None:
            return self._differences(points)
        probe = draws.directions(self.run.generator, *points.u.shape)
        rise = (self.run.evaluate(points.u + self.step * probe) - points.g) / self.step
        typical = traced.norm(dim=1) / self.run.dim**0.5
        error = (rise - (traced * probe).sum(1)).abs()
        wrong = ~((error <= _AGREEMENT * typical) & typical.isfinite())
        self._doubts += bool(wrong.all())
        return traced.index_put((wrong,), self._differences(points[wrong]))

    def curvatures(self, u: Tensor, normal: Tensor, steepness: float) -> Tensor:
        """The principal curvatures of the level surface through ``u``, in rising order.

        They are positive where the failure region is convex, and NaN if the model is not finite.
        """
        tangents = torch.linalg.qr(normal[:, None], mode="complete").Q.T[1:]
        if not len(tangents):
            return u.new_empty(0)
        centre = Points.at(u[None], self.run.evaluate)
        hessian = self._traced_hessian(centre, tangents, steepness)
        if hessian is None:
            hessian = self._hessian(centre, tangents)
        if not hessian.isfinite().all():
            return hessian.new_full((len(hessian),), torch.nan)
        return torch.linalg.eigvalsh(hessian / steepness)  # type: ignore[no-any-return]

    def _traced(self, u: Tensor) -> Tensor | None:
        traced = self.run.gradient(u) if self.uses_autograd else None
        if traced is None:
            self._doubts = _MOST_DOUBTS
        return traced

    def _differences(self, points: Points) -> Tensor:
        return forward_differences(self.run.evaluate, points, self.step)

    def _traced_hessian(self, centre: Points, tangents: Tensor, steepness: float) -> Tensor | None:
        """From differences of gradients, at a call a tangent."""
        traced = self._traced(torch.cat([centre.u, centre.u + self.step * tangents]))
        if traced is None:
            return None
        hessian = (traced[1:] - traced[0]) @ tangents.T / self.step
        # A detached square passes the check on gradients wherever its own gradient is 0.
        probe = draws.directions(self.run.generator, 1, len(tangents))
        bend = self._hessian(centre, probe @ tangents)
        allowed = _AGREEMENT * (bend.abs() + 0.1 * steepness / len(tangents))
        agrees = (bend - probe @ hessian @ probe.T).abs() <= allowed
        return (hessian + hessian.T) / 2 if agrees else None

    def _hessian(self, centre: Points, tangents: Tensor) -> Tensor:
        """From differences of values, at ``m (m + 3) / 2`` calls for ``m`` tangents."""
        size, step = len(tangents), self.step**0.5
        moves = step * tangents
        ahead, behind = self.run.evaluate(centre.u + torch.cat([moves, -moves])).view(2, size)
        hessian = torch.diag(ahead + behind - 2 * centre.g)
        pairs = torch.triu_indices(size, size, 1, device=moves.device)
        for i, j in pairs.split(max(1, _NUMBERS_A_BATCH // self.run.dim), dim=1):
            both = self.run.evaluate(centre.u + moves[i] + moves[j])
            hessian[i, j] = hessian[j, i] = both - ahead[i] - ahead[j] + centre.g
        return hessian / step**2  # type: ignore[no-any-return]
