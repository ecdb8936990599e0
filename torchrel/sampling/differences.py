"""Gradients and curvatures of a margin: by autograd where it is right, or else by differences."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrel.numerics import draws
from torchrel.numerics.tensors import indices, norms, rows_where
from torchrel.runtime.run import Run
from torchrel.sampling.points import Margin, Points

_AGREEMENT = 0.02
# Autograd may be wrong once by chance, at a kink. Twice, and part of the model is hidden from it.
_MOST_DOUBTS = 2
# In float32, rounding swamps a short difference. Autograd is wrong only if these show it too.
# They are the moves of a typical coordinate.
_MOVES_PAST_ROUNDING = (0.001, 0.003, 0.01)
_FLOAT32_STEP = 0.01
_NUMBERS_A_BATCH = 4_000_000
# Uneven, so that a rounded line does not look straight.
_PROBE_PLACES = (0.0, 0.7, 1.9, 3.2, 4.9)
_WIDE_STEP = 0.1
_WIDEST_STEP = 0.5


def forward_differences(margin: Margin, points: Points, step: float) -> Tensor:
    """Gradients ``(n, dim)``, from ``n * dim`` calls: one round, if the memory allows."""
    n, dim = points.u.shape
    rises = []
    for calls in indices(points.u, n * dim).split(5 * _NUMBERS_A_BATCH // dim):
        u = points.u[calls // dim]
        u[range(len(calls)), calls % dim] += step
        rises.append(margin(u))
    return (torch.cat(rises).view(n, dim) - points.g[:, None]) / step


@dataclass
class Differentiator:
    """Differentiates one run's margin. Every answer of autograd is checked against a difference.

    Attributes:
        step: The step of a first difference, in standard deviations. It grows if the margin turns
            out to be rounded or noisy.
        column: The one component of a system that is meant, if not the whole.
        shared: The answers to batches that another component may ask too, such as the first.
        blur: The angle by which rounding or noise may turn a gradient.
    """

    run: Run
    step: float
    column: int | None = None
    shared: dict[bytes, Tensor] = field(default_factory=dict)
    blur: float = 0.0
    _doubts: int = 0
    _noise_place: Tensor | None = None

    @property
    def uses_autograd(self) -> bool:
        return self._doubts < _MOST_DOUBTS

    def margin(self, u: Tensor) -> Tensor:
        key = u.numpy(force=True).tobytes()
        if key not in self.shared:
            if self.column is None or not len(u):
                return self.run.evaluate(u)
            self.shared[key] = self.run.respond(u).margins
        return self.shared[key][:, self.column or 0]

    def gradients(self, points: Points) -> Tensor:
        """``(n, dim)``, at two calls a point by autograd and ``dim`` calls without it."""
        traced = self._traced(points.u)
        if traced is None:
            return self._differences(points)
        probe = draws.directions(self.run.generator, *points.u.shape)
        foretold = (traced * probe).sum(1)
        root_dim = self.run.dim**0.5
        allowed = _AGREEMENT * norms(traced) / root_dim
        wrong = torch.ones_like(points.g, dtype=torch.bool)
        wider = [move * root_dim for move in _MOVES_PAST_ROUNDING]
        for step in [self.step, *(wide for wide in wider if wide > self.step)]:
            rows = rows_where(wrong & allowed.isfinite())
            if not len(rows):
                break
            rise = (self.margin(points.u[rows] + step * probe[rows]) - points.g[rows]) / step
            cleared = rows[(rise - foretold[rows]).abs() <= allowed[rows]]
            wrong[cleared] = False
            if step > self.step and 2 * len(cleared) > len(points):
                self.step = max(self.step, _FLOAT32_STEP)
        self._doubts += bool(wrong.all())
        return traced.index_put((wrong,), self._differences(points[wrong]))

    def curvatures(self, u: Tensor, normal: Tensor, steepness: float) -> Tensor:
        """The principal curvatures of the level surface through ``u``, in rising order.

        They are positive where the failure region is convex, and NaN if the model is not finite.
        """
        tangents = torch.linalg.qr(normal[:, None], mode="complete").Q.T[1:]
        if not len(tangents):
            return u.new_empty(0)
        centre = Points.at(u[None], self.margin)
        hessian = self._traced_hessian(centre, tangents, steepness)
        if hessian is None:
            hessian = self._hessian(centre, tangents)
        if not hessian.isfinite().all():
            return hessian.new_full((len(hessian),), torch.nan)
        return torch.linalg.eigvalsh(hessian / steepness)  # type: ignore[no-any-return]

    def _traced(self, u: Tensor) -> Tensor | None:
        traced = self.run.gradient(u, self.column) if self.uses_autograd else None
        if traced is None:
            self._doubts = _MOST_DOUBTS
        return traced

    def _differences(self, points: Points) -> Tensor:
        if not len(points) or not self._noise_unknown(points.u[0]):
            return forward_differences(self.margin, points, self.step)
        self._noise_place = points.u[0]
        if not (noise := self._noise(points[:1])):
            return self._differences(points)
        gradients = forward_differences(self.margin, points, max(self.step, _WIDE_STEP))
        # The step at which the noise's error is about that of the curvature.
        scatter = noise * (2 * self.run.dim) ** 0.5 / float(gradients[0].norm().clamp(min=1e-300))
        if scatter < _WIDEST_STEP / 10:  # or else it is a flight of steps, and has no slope
            self.step = max(self.step, min((4 * scatter) ** 0.5, _WIDEST_STEP))
            self.blur = max(self.blur, scatter / self.step)
        return gradients

    def _noise_unknown(self, u: Tensor) -> bool:
        """Rounding grows with the output, so any that was seen is measured again further on."""
        place = self._noise_place
        return place is None or bool(self.blur and u.norm() > place.norm() + 2)

    def _noise(self, start: Points) -> float:
        """The scatter of the margin about a smooth curve, or 0 if a short step can ignore it."""
        places = start.u.new_tensor(_PROBE_PLACES)
        generator = draws.fixed_generator(places)
        direction = draws.directions(generator, 1, self.run.dim)
        powers = torch.linalg.vander(places, N=3)
        for length in (self.step, 0.01, 0.1):
            rises = self.margin(start.u + length * places[1:, None] * direction) - start.g
            if rises.any():
                rises = torch.cat([0 * start.g, rises])
                scatter = float((rises - powers @ (powers.pinverse() @ rises)).norm()) / 2**0.5
                largest = rises.abs().max()
                if length > self.step:  # nothing moved before, so it is rounded by at least that
                    return max(scatter, float(largest) / 30)
                return scatter if scatter > 2e-4 * largest else 0.0
        return 0.0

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
        size = len(tangents)
        step = min(1.0, self.step**0.5 * (3 if self.blur else 1))
        moves = step * tangents
        ahead, behind = self.margin(centre.u + torch.cat([moves, -moves])).view(2, size)
        hessian = torch.diag(ahead + behind - 2 * centre.g)
        pairs = torch.triu_indices(size, size, 1, device=moves.device)
        for i, j in pairs.split(max(1, _NUMBERS_A_BATCH // self.run.dim), dim=1):
            both = self.margin(centre.u + moves[i] + moves[j])
            hessian[i, j] = hessian[j, i] = both - ahead[i] - ahead[j] + centre.g
        return hessian / step**2
