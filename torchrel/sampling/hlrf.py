"""The improved HL-RF search for design points (Zhang and Der Kiureghian 1995), in lock step."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchrel.numerics.tensors import norms, rows_where, squared_norms
from torchrel.sampling.differences import Differentiator
from torchrel.sampling.points import Margin, Points

_LONGEST_STEP = 8.0
_REACH = 38.0  # the normal tail beyond it is 0 in float64
_HALVINGS = 8
_ARMIJO = 0.01
# A search that no step can improve has met the error of its gradients, and may be this much looser.
_STALLED_SLACK = 20
# The limit state must be crossed within this many tolerances of a design point.
_CROSSING = 10
_MERGED = 0.8


@dataclass(frozen=True, eq=False)
class DesignPoint:
    """A point of the limit state, and the half-space that lies beyond it as seen from the origin.

    Attributes:
        steepness: The length of the margin's gradient.
        converged: Whether it is stationary and the margin changes sign there. If not, it is only
            the nearest point on or beyond the limit state that a search visited.
        column: The component of a system whose limit state it lies on.
        factor: A second-order correction to the half-space's probability.
        details: What else the result is to record of it.
        doubt: Why the correction may be wrong.
    """

    direction: Tensor
    distance: float
    steepness: float = torch.nan
    converged: bool = False
    column: int = 0
    factor: float = 1.0
    details: dict[str, Any] = field(default_factory=dict)
    doubt: str = ""

    @property
    def u(self) -> Tensor:
        return self.distance * self.direction + 0.0  # so that no coordinate prints as -0


class _Tangents:
    """The margin, linearised at each of some points.

    Attributes:
        alpha: The unit normal, towards failure.
        gap: The distance to the limit state, along the normal.
        height: The part of each point that is along its normal.
        across: The rest of it, which is 0 at a design point.
        error: The larger of the gap and the angle from the normal.
    """

    def __init__(self, points: Points, gradient: Tensor) -> None:
        self.points = points
        self.gradient = gradient
        self.steepness = norms(gradient)
        self.alpha = -gradient / self.steepness[:, None]
        self.gap = points.g / self.steepness
        self.height = vecdot(points.u, self.alpha)
        self.across = points.u - self.height[:, None] * self.alpha
        angle = norms(self.across) / norms(points.u).clamp(min=1)
        self.error = self.gap.abs().maximum(angle)

    def __getitem__(self, rows: Tensor) -> "_Tangents":
        return _Tangents(self.points[rows], self.gradient[rows])


@dataclass(frozen=True)
class HLRF:
    """Searches for the points of the limit state that are locally nearest to the origin."""

    differentiator: Differentiator
    origin_fails: bool
    wanted: float
    max_iterations: int

    @property
    def tolerance(self) -> float:
        """The one that is wanted, or what the margin's digits allow."""
        return max(self.wanted, self.differentiator.blur)

    def __call__(self, starts: Points, known: Sequence[DesignPoint] = ()) -> list[DesignPoint]:
        """A point for each search that reached the limit state or began beyond it.

        A search that comes close to a ``known`` point is dropped.
        """
        nearest = starts.u.where(self._beyond(starts)[:, None], torch.inf)
        found: dict[int, DesignPoint] = {}
        rows = rows_where(starts.g.isfinite())
        points = starts[rows]
        before = None
        for _ in range(self.max_iterations):
            if not len(rows):
                break
            now = _Tangents(points, self.differentiator.gradients(points))
            reached = self._beyond(points) | (now.gap.abs() <= self._width)
            nearer = reached & (norms(points.u) < norms(nearest[rows]))
            nearest[rows[nearer]] = points.u[nearer]

            # Noise blurs the angle far more than it does the distance.
            off = now.gap.abs() > max(self.wanted, self.tolerance**2)
            going = now.error.isfinite() & ((now.error > self.tolerance) | off)
            step = _step(now, before)
            points, moved = _line_search(self.differentiator.margin, now, step, going)
            ended = ~moved & (now.error <= max(_STALLED_SLACK * self.wanted, 3 * self.tolerance))
            found |= dict(zip(rows[ended].tolist(), self._stationary(now[ended]), strict=True))
            moved &= squared_norms(points.u) < points.u.shape[1] + _REACH**2
            for point in known:
                merged = norms(points.u - point.u) < _MERGED
                nearest[rows[merged]] = torch.inf
                moved = moved & ~merged
            rows = rows[moved]
            points = points[moved]
            before = now[moved]
        checked = self._checked(found)
        others = [u for row, u in enumerate(nearest) if row not in checked and 0 < u.norm() < 1e9]
        return [*checked.values(), *(DesignPoint(u / u.norm(), float(u.norm())) for u in others)]

    @property
    def _width(self) -> float:
        return max(_CROSSING * self.wanted, self.tolerance)

    def _beyond(self, points: Points) -> Tensor:
        return points.failed != self.origin_fails

    def _stationary(self, ends: _Tangents) -> list[DesignPoint]:
        sign = -1 if self.origin_fails else 1
        distances = sign * (ends.height + ends.gap)
        return [*map(DesignPoint, sign * ends.alpha, distances.tolist(), ends.steepness.tolist())]

    def _checked(self, found: dict[int, DesignPoint]) -> dict[int, DesignPoint]:
        """Those where the limit state faces the origin, and is crossed and not merely touched."""
        found = {row: p for row, p in found.items() if p.distance >= -self.tolerance}
        if not found:
            return {}
        width = self._width
        sides = [p.u + side * p.direction for side in (-width, width) for p in found.values()]
        near, far = self._beyond(Points.at(torch.stack(sides), self.differentiator.margin)).view(
            2, -1
        )
        pairs = zip(found.items(), (far & ~near).tolist(), strict=True)
        return {row: replace(p, converged=True) for (row, p), crossed in pairs if crossed}


def _step(now: _Tangents, before: _Tangents | None) -> Tensor:
    """The HL-RF step: onto the tangent plane, and along it to its nearest point.

    On a curved surface the second part is too long by ``1 + beta * curvature``, and the plain
    iteration zigzags. The last step measures that factor, if it ran along the surface.
    """
    stiffness = torch.ones_like(now.gap)
    if before is not None:
        last = now.points.u - before.points.u
        squares = squared_norms(last)
        secant = (vecdot(last, now.across - before.across) / squares).clamp(0.2, 100)
        stiffness = secant.where(vecdot(last, now.alpha).square() < squares / 2, stiffness)
    return now.gap[:, None] * now.alpha - now.across / stiffness[:, None]  # type: ignore[no-any-return]


def _line_search(
    margin: Margin, now: _Tangents, step: Tensor, going: Tensor
) -> tuple[Points, Tensor]:
    """The next points by Armijo's rule on ``|u|**2 / 2 + c |g|``, and which of them have moved."""
    u = now.points.u
    g = now.points.g
    c = 2 * norms(u).maximum(norms(u + step)) / now.steepness
    merit = squared_norms(u) / 2 + c * g.abs()
    slope = vecdot(u, step) - c * g.abs()
    share = (_LONGEST_STEP / norms(step)).clamp(max=1)
    trial = Points(u.clone(), g.clone())
    waiting = going.clone()

    def attempt(rows: Tensor, candidates: Tensor) -> None:
        trial.u[rows] = candidates[rows]
        trial.g[rows] = margin(candidates[rows])
        reached = squared_norms(trial.u) / 2 + c * trial.g.abs()
        waiting[rows & (reached <= merit + _ARMIJO * share * slope)] = False

    for _ in range(_HALVINGS):
        if not waiting.any():
            break
        attempt(waiting.clone(), u + share[:, None] * step)
        # A good step along a curved surface leaves it, and the merit would refuse it: step back on.
        drift = (trial.g - (1 - share) * g) / now.steepness
        small = drift.abs() < share * norms(step) / 2
        attempt(waiting & small, trial.u + drift[:, None] * now.alpha)
        share = share / 2
    return trial, going & ~waiting
